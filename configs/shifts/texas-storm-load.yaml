# Electricity demand, a day ahead, through the winter storm of February 2021. It names no model.
data:
  dataset: texas-storm-load
  history: 24
  horizon: 24
  stride: 7
  holidays: US
  split:
    class_path: DateRanges
    init_args:
      source: [[2020-01-01, 2020-12-31]]
      targets:
        calm: [2021-01-01, 2021-02-08]
        shock: [2021-02-09, 2021-02-22]
        after: [2021-02-23, 2021-12-31]

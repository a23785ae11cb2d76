# Auckland's pedestrians, a day ahead, through repeated lockdowns. It names no model.
data:
  dataset: auckland-pedestrians
  history: 24
  horizon: 24
  stride: 7
  holidays: NZ
  split:
    class_path: DateRanges
    init_args:
      source: [[2019-01-01, 2019-12-31]]
      targets:
        calm: [2020-01-01, 2020-03-15]
        shock: [2020-03-16, 2020-06-14]
        after: [2020-06-15, 2021-12-31]

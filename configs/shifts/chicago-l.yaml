# Chicago's station entries, a week ahead, through the lockdown of 2020. It names no model.
data:
  dataset: chicago-l
  history: 28
  horizon: 7
  holidays: US
  split:
    class_path: DateRanges
    init_args:
      source: [[2015-01-01, 2019-10-31]]
      targets:
        calm: [2019-11-01, 2020-03-08]
        shock: [2020-03-09, 2020-04-30]
        after: [2020-05-01, 2021-11-30]

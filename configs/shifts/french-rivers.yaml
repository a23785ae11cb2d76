# River flows, three days ahead, through the flood of June 2016. It names no model.
data:
  dataset: french-rivers
  history: 28
  horizon: 3
  split:
    class_path: DateRanges
    init_args:
      source: [[1999-01-01, 2014-12-31]]
      targets:
        calm: [2015-01-01, 2016-05-24]
        shock: [2016-05-25, 2016-06-30]
        after: [2016-07-01, 2018-12-31]

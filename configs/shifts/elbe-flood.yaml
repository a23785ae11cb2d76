# The Elbe's water levels, three days ahead, through the flood of June 2013. It names no model.
data:
  dataset: elbe-flood
  history: 28
  horizon: 3
  split:
    class_path: DateRanges
    init_args:
      source: [[2003-01-01, 2011-12-31]]
      targets:
        calm: [2012-01-01, 2013-05-29]
        shock: [2013-05-30, 2013-07-10]
        after: [2013-07-11, 2019-12-31]

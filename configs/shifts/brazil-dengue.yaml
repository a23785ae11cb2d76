# Dengue cases, three months ahead, through two epidemics and a collapse. It names no model.
data:
  dataset: brazil-dengue
  history: 12
  horizon: 3
  split:
    class_path: DateRanges
    init_args:
      source: [[2001-01-01, 2012-12-31]]
      targets:
        calm: [2013-01-01, 2014-12-31]
        shock: [2015-01-01, 2016-12-31]
        after: [2017-01-01, 2019-12-31]

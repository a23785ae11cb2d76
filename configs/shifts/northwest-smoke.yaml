# Fine particles in the air, 12 hours ahead, through the wildfires of August 2015. It names no model.
data:
  dataset: northwest-smoke
  history: 48
  horizon: 12
  stride: 5
  holidays: US
  split:
    class_path: DateRanges
    init_args:
      source: [[2015-05-31, 2015-07-15]]
      targets:
        calm: [2015-07-16, 2015-07-29]
        shock: [2015-07-30, 2015-08-30]
        after: [2015-08-31, 2015-10-30]

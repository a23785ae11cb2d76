# Passengers at Hong Kong's borders, a week ahead, through the reopening of 2023. It names no model.
data:
  dataset: hong-kong-borders
  history: 28
  horizon: 7
  holidays: HK
  split:
    class_path: DateRanges
    init_args:
      source: [[2021-01-01, 2022-05-31]]
      targets:
        calm: [2022-06-01, 2022-09-25]
        shock: [2023-01-08, 2023-04-30]
        after: [2023-05-01, 2026-03-08]

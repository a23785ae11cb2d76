# Europe's electricity prices, a week ahead, through the energy crisis of 2021 and 2022. It names no model.
data:
  dataset: europe-power-prices
  history: 28
  horizon: 7
  holidays: DE
  split:
    class_path: DateRanges
    init_args:
      source: [[2017-01-01, 2020-12-31]]
      targets:
        calm: [2021-01-01, 2021-06-30]
        shock: [2021-09-01, 2022-12-31]
        after: [2023-01-01, 2026-04-30]

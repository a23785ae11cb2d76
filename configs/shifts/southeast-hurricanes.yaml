# Electricity demand, a day ahead, through the hurricanes Helene and Milton of 2024. It names no model.
data:
  dataset: southeast-hurricanes
  history: 24
  horizon: 24
  stride: 7
  holidays: US
  split:
    class_path: DateRanges
    init_args:
      source: [[2023-01-01, 2024-05-31]]
      targets:
        calm: [2024-06-01, 2024-09-25]
        shock: [2024-09-26, 2024-10-16]
        after: [2024-10-17, 2024-12-30]

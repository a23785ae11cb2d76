# Influenza admissions, four weeks ahead, through the record season of 2024-25. It names no model.
data:
  dataset: us-flu-admissions
  history: 12
  horizon: 4
  split:
    class_path: DateRanges
    init_args:
      source: [[2022-02-05, 2023-10-07]]
      targets:
        calm: [2023-10-14, 2024-05-25]
        shock: [2024-11-23, 2025-06-21]
        after: [2025-11-22, 2026-06-20]

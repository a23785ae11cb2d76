# RDGCN from weekdays to the weekend, on one week of Los Angeles traffic.
model:
  class_path: RDGCN
  init_args:
    learning_rate: 0.003
data:
  dataset: metr-la-week
  split: WeekdayWeekend
  history: 12  # RDGCN reads the last step alone; the naive baselines use them all
  horizon: 1
trainer:
  max_epochs: 150
patience: 30

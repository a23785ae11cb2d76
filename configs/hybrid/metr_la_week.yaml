# Hybrid from weekdays to the weekend, on one week of Los Angeles traffic.
extends: hybrid/default
data:
  dataset: metr-la-week
  split: WeekdayWeekend
  history: 12
  horizon: 1
trainer:
  max_epochs: 90
  max_steps: -1

# The equal budget of the traffic baselines: 2,400 windows in 300 updates, an hour in and an hour out. Add a --model.
data:
  dataset: metr-la-week
  split: WeekdayWeekend
  history: 12
  horizon: 12
  batch_size: 8
trainer:
  max_epochs: 3
  limit_train_batches: 100
  check_val_every_n_epoch: 3
  gradient_clip_val: 5

# A short equal budget on New York's bike rides: 2,400 windows in 300 updates, scored on every fifth. Give it after a model's preset.
data:
  dataset: nycbike1
  channels: [new]
  split: Chronological
  history: 6
  horizon: 6
  batch_size: 8
  stride: 5
trainer:
  max_epochs: 3
  limit_train_batches: 100
  check_val_every_n_epoch: 3
  gradient_clip_val: 5
  precision: bf16-mixed

# The equal budget on New York's bike rides: 24,000 windows in 3,000 updates. Give it after a model's preset.
data:
  dataset: nycbike1
  channels: [new]
  split: Chronological
  history: 6
  horizon: 6
  batch_size: 8
trainer:
  max_epochs: 10
  limit_train_batches: 300
  check_val_every_n_epoch: 2
  gradient_clip_val: 5

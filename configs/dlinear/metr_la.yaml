# DLinear on four months of Los Angeles traffic, which its authors do not use.
model: DLinear
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 16
trainer:
  max_epochs: 10
patience: 3

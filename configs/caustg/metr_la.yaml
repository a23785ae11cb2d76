# CauSTG on four months of Los Angeles traffic: 50 epochs across its environments, then 50 of tuning.
model:
  class_path: CauSTG
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 100
  gradient_clip_val: 5
patience: 20

# ST-Norm on four months of Los Angeles traffic, at its published size for that data and with its authors' schedule.
model:
  class_path: STNorm
  init_args:
    width: 32
    blocks: 4
    layers: 2
    time_of_day: true
    loss: L1
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 8
trainer:
  max_epochs: 1000
  gradient_clip_val: 10
patience: 50

# Graph WaveNet on four months of Los Angeles traffic, with its authors' settings.
model:
  class_path: GraphWaveNet
  init_args:
    weight_decay: 0.0001
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 100
  gradient_clip_val: 5
patience: null

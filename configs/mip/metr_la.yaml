# MIP on four months of Los Angeles traffic, at its authors' sizes and loss weights.
extends: mip/default
model:
  class_path: MIP
  init_args:
    variance_weight: 0.1
    memory_weight: 0.07
    learning_rate: 0.001
    weight_decay: 0.0002
    scheduler: WarmupCosine
data:
  dataset: metr-la
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 100
patience: null

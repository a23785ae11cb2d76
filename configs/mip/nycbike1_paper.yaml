# MIP on the bike rides that start in each cell of New York, with its authors' inputs, sizes and rate. For a GPU.
extends: mip/default
model:
  class_path: MIP
  init_args:
    variance_weight: 0.5
    memory_weight: 0.05
    learning_rate: 0.003
    weight_decay: 0.0001
    scheduler: WarmupCosine
data:
  dataset: nycbike1
  channels: [new]
  history: 6
  horizon: 6
  batch_size: 64
trainer:
  max_epochs: 100
patience: null

# MIP on the bike rides that start in each cell of New York, six hours ahead, in three later periods.
extends: mip/default
model:
  class_path: MIP
  init_args:
    calendar: week
    node_features: 16
    # Narrower than the authors' 3, 256, 32, 4 and 3, so that a CPU can train it.
    hops: 2
    feed_forward: 128
    auxiliary_width: 16
    auxiliary_blocks: 2
    auxiliary_layers: 2
    variance_weight: 0.5
    memory_weight: 0.05
    learning_rate: 0.005
    weight_decay: 0.0001
    scheduler: WarmupCosine
data:
  dataset: nycbike1
  channels: [new]
  history: 6
  horizon: 6
  batch_size: 16
trainer:
  max_epochs: 50
patience: null

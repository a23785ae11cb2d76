# The paper's network of 20 plain layers, from 20 Los Angeles sensors to all 207.
extends: deepgraphonet/metr_la_week
model:
  class_path: DeepGraphONet
  init_args:
    layers: 20
    width: 100
    residual: false
    relative: false
    interpolation: null
    learning_rate: 0.001

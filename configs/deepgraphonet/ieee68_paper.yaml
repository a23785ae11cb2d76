# The paper's network of 20 plain layers on the simulated power grid.
extends: deepgraphonet/ieee68
model:
  class_path: DeepGraphONet
  init_args:
    layers: 20
    width: 100
    residual: false
    relative: false
    interpolation: null
    learning_rate: 0.001

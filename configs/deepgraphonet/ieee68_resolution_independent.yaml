# The resolution-independent DeepGraphONet on the simulated power grid, from a random half of each history.
extends: deepgraphonet/ieee68
model:
  class_path: DeepGraphONet
  init_args:
    resolution_independent: true
    interpolation: 5

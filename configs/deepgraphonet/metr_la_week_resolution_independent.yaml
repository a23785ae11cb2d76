# The resolution-independent DeepGraphONet from 20 Los Angeles sensors to all 207, from a random half of each history.
extends: deepgraphonet/metr_la_week
model:
  class_path: DeepGraphONet
  init_args:
    resolution_independent: true

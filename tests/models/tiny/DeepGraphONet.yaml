model:
  class_path: DeepGraphONet
  init_args: {layers: 1, width: 16, basis: 8, trunk_layers: 2}

model:
  class_path: GAT
  init_args: {width: 16, layers: 1, heads: 2}

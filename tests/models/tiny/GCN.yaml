model:
  class_path: GCN
  init_args: {width: 16, layers: 1}

model:
  class_path: MLP
  init_args: {layers: 1, width: 16}

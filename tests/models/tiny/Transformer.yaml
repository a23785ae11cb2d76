model:
  class_path: Transformer
  init_args: {width: 16, layers: 1}

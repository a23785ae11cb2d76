model:
  class_path: STNorm
  init_args: {width: 8, layers: 2}

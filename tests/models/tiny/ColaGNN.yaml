model:
  class_path: ColaGNN
  init_args: {width: 8, filters: 4}

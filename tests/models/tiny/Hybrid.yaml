model:
  class_path: Hybrid
  init_args:
    width: 16

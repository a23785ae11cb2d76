model:
  class_path: STID
  init_args: {width: 8, layers: 1}

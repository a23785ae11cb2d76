model:
  class_path: FC
  init_args: {width: 16, layers: 1}

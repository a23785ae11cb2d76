model:
  class_path: CauSTG
  init_args: {width: 4, blocks: 1, environments: 2}

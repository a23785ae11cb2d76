model:
  class_path: TESTAM
  init_args: {width: 8, layers: 1, heads: 2, memories: 4}

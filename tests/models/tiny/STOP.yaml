model:
  class_path: STOP
  init_args: {width: 8, embedding: 4, layers: 1, units: 2, heads: 2, hidden: 8}

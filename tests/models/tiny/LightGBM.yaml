model:
  class_path: LightGBM
  init_args: {trees: 10, leaf_rows: 5}

model:
  class_path: AGCRN
  init_args: {width: 8, embedding: 2}

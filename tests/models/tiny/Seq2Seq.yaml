model:
  class_path: Seq2Seq
  init_args: {width: 16, layers: 1}

model:
  class_path: STGNCDE
  init_args: {width: 8, field_width: 8, layers: 1, embedding_width: 2}
data: {history: 3}

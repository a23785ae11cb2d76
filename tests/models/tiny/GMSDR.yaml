model:
  class_path: GMSDR
  init_args: {hidden: 4, layers: 1, attended: 2, embedding: 3}
data:
  history: 3

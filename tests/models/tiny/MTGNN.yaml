model:
  class_path: MTGNN
  init_args: {hidden: 4, skip: 8, head: 8, layers: 1, embedding: 3, saturation: 1, curriculum: 1}

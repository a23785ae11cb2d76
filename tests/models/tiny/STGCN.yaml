model:
  class_path: STGCN
  init_args: {blocks: 1, hidden: 8, bottleneck: 4, head: 8}

model:
  class_path: GTS
  init_args: {hidden: 8, hops: 1, embedding: 8, neighbours: 2, sampling_decay: 2}
data:
  history: 3

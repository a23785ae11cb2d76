model:
  class_path: MTGODE
  init_args: {hidden: 4, head: 16, temporal_steps: 2, graph_steps: 2, embedding: 3, saturation: 1, curriculum: 1}

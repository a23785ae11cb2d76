model:
  class_path: GraphWaveNet
  init_args: {width: 8, skip_width: 16, end_width: 16, blocks: 1, layers: 2, hops: 1, embedding: 3}

model:
  class_path: STAEformer
  init_args: {embedding: 4, adaptive_embedding: 4, heads: 2, feed_forward: 16, layers: 1}

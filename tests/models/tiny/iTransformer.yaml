model:
  class_path: iTransformer
  init_args: {width: 16, heads: 2, feed_forward: 16, layers: 1}

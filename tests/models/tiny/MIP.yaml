extends: mip/default
model:
  class_path: MIP
  init_args:
    {prototypes: 6, width: 8, layers: 1, hops: 1, heads: 2, feed_forward: 8, auxiliary_width: 4, auxiliary_blocks: 1,
     auxiliary_layers: 2}

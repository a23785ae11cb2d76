model:
  class_path: PatchTST
  init_args: {patch: 4, patch_stride: 4, width: 8, heads: 2, feed_forward: 16, layers: 1, dropout: 0}

model:
  class_path: DCRNN
  init_args: {hidden: 8, layers: 1, hops: 1, sampling_decay: 2}
data:
  history: 3

model:
  class_path: MegaCRN
  init_args: {hidden: 6, hops: 1, prototypes: 3, prototype_width: 4, sampling_decay: 2}
data:
  history: 3

# What `--model RDGCN` starts from.
model:
  class_path: RDGCN
  init_args:
    learning_rate: 0.003

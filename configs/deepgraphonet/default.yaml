# What `--model DeepGraphONet` starts from.
model:
  class_path: DeepGraphONet
  init_args:
    scheduler: WarmupCosine
trainer:
  max_epochs: 30
  limit_train_batches: 200

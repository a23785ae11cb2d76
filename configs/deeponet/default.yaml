# What `--model DeepONet` starts from.
model:
  class_path: DeepONet
  init_args:
    scheduler: WarmupCosine
trainer:
  max_epochs: 30
  limit_train_batches: 200

# What `shiftcast fit` starts from when no model is named.
model:
  class_path: Hybrid
  init_args:
    learning_rate: 0.01
    weight_decay: 0.2
    optimizer: torch.optim.AdamW
    scheduler: WarmupCosine
data:
  batch_size: 16
trainer:
  max_epochs: 60  # a short series ends here
  max_steps: 2000  # and a long one here
  limit_train_batches: 200
  limit_val_batches: 200
  gradient_clip_val: 1
patience: 30

# The equal budget on Chicago's lockdown: 48,000 windows in 3,000 updates. Add a --model.
extends: shifts/chicago-l
data:
  batch_size: 16
trainer:
  max_epochs: 40
  limit_train_batches: 75
  check_val_every_n_epoch: 4
  gradient_clip_val: 5
patience: null

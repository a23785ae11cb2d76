# FC for about 10 CPU seconds on a simulated system. It follows a task: --config autoode/sine --config fc/simulated.
model:
  class_path: FC
  init_args:
    width: 128
    layers: 3
    loss: MSE
    learning_rate: 0.005
    scheduler: WarmupCosine
data:
  batch_size: 64
trainer:
  max_epochs: 18
  limit_train_batches: 20
  check_val_every_n_epoch: 9
  gradient_clip_val: 1

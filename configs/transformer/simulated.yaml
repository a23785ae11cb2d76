# Transformer for about 10 CPU seconds on a simulated system. It follows a task: --config autoode/sine --config transformer/simulated.
model:
  class_path: Transformer
  init_args:
    width: 32
    layers: 1
    loss: MSE
    learning_rate: 0.005
    scheduler: WarmupCosine
data:
  batch_size: 64
trainer:
  max_epochs: 16
  limit_train_batches: 20
  check_val_every_n_epoch: 8
  gradient_clip_val: 1

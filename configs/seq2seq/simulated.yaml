# Seq2Seq for about 10 CPU seconds on a simulated system. It follows a task: --config autoode/sine --config seq2seq/simulated.
model:
  class_path: Seq2Seq
  init_args:
    width: 64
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

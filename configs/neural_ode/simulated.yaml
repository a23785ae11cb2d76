# NeuralODE for about 10 CPU seconds on a simulated system. It follows a task: --config autoode/sine --config neural_ode/simulated.
model:
  class_path: NeuralODE
  init_args:
    width: 64
    layers: 1
    loss: MSE
    learning_rate: 0.005
    scheduler: WarmupCosine
data:
  batch_size: 64
trainer:
  max_epochs: 12
  limit_train_batches: 20
  check_val_every_n_epoch: 6
  gradient_clip_val: 1

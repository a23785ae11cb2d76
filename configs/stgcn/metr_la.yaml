# STGCN on four months of Los Angeles traffic, with its authors' schedule for PeMSD7.
model:
  class_path: STGCN
  init_args:
    optimizer:
      class_path: torch.optim.RMSprop
      init_args:
        alpha: 0.9
    scheduler:
      class_path: torch.optim.lr_scheduler.StepLR
      init_args:
        step_size: 5
        gamma: 0.7
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 50
trainer:
  max_epochs: 50
patience: null

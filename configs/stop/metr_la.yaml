# STOP on four months of Los Angeles traffic, which its authors do not use.
model:
  class_path: STOP
  init_args:
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args:
        milestones: [30, 80, 160, 250]
        gamma: 0.5
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 300
patience: 30

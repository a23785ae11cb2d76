# DCRNN on four months of Los Angeles traffic, with its authors' schedule.
model:
  class_path: DCRNN
  init_args:
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        eps: 0.001
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args:
        milestones: [20, 30, 40, 50]
        gamma: 0.1
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 100
  gradient_clip_val: 5
patience: 50

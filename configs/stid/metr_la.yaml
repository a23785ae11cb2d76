# STID on four months of Los Angeles traffic, with its authors' schedule.
model:
  class_path: STID
  init_args:
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args:
        milestones: [1, 50, 80]
        gamma: 0.5
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 100
  gradient_clip_val: 5
patience: null

# GMSDR on four months of Los Angeles traffic, with its authors' schedule for PEMS08.
model:
  class_path: GMSDR
  init_args:
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        eps: 0.001
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args:
        milestones: [30, 50, 70, 80]
        gamma: 0.2
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 250
  gradient_clip_val: 5
patience: 50

# STAEformer on four months of Los Angeles traffic, with its authors' schedule.
model:
  class_path: STAEformer
  init_args:
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args:
        milestones: [20, 30]
        gamma: 0.1
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 16
trainer:
  max_epochs: 200
patience: 30

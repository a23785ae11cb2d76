# STG-NCDE on four months of Los Angeles traffic, with its authors' schedule for PeMSD4.
model:
  class_path: STGNCDE
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 64
trainer:
  max_epochs: 200
patience: 15

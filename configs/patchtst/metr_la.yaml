# PatchTST on four months of Los Angeles traffic, which its authors do not use.
model: PatchTST
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 24
trainer:
  max_epochs: 100
patience: 10

# TESTAM on four months of Los Angeles traffic, with its authors' schedule, but for the restarts of its cosine.
model:
  class_path: TESTAM
  init_args:
    warmup_epochs: 3
    learning_rate: 0.0028  # where their 4,000 steps of warm-up end
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        betas: [0.9, 0.98]
        eps: 1.0e-9
    scheduler:
      class_path: WarmupCosine
      init_args:
        warmup: 0.03
data:
  dataset: metr-la
  split: Chronological
  history: 12
  horizon: 12
  batch_size: 16
trainer:
  max_epochs: 100
  gradient_clip_val: 5
patience: 15

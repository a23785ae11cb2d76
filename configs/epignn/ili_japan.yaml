# EpiGNN from winter and summer to spring and fall, on flu in Japan's prefectures.
model:
  class_path: EpiGNN
  init_args:
    learning_rate: 0.005
data:
  dataset: ili-japan
  split: Seasons
  history: 20
  horizon: 1
  batch_size: 32
trainer:
  max_epochs: 100  # the flu baselines' equal budget; the authors allow 1,500
patience: 30

# EpiGNN from winter and summer to spring and fall, on flu in Japan's prefectures, with its authors' schedule.
model:
  class_path: EpiGNN
  init_args:
    learning_rate: 0.005  # as in the authors' example
data:
  dataset: ili-japan
  split: Seasons
  history: 20
  horizon: 1
  batch_size: 128
trainer:
  max_epochs: 1500
patience: 100

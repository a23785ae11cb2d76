# Cola-GNN from winter and summer to spring and fall, on flu in Japan's prefectures, with its authors' schedule.
model:
  class_path: ColaGNN
data:
  dataset: ili-japan
  split: Seasons
  history: 20
  horizon: 1
  batch_size: 32
trainer:
  max_epochs: 1500
patience: 200

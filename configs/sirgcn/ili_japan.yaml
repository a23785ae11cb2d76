# SIRGCN from winter and summer to spring and fall, on flu in Japan's prefectures.
extends: sirgcn/default
data:
  dataset: ili-japan
  split: Seasons
  history: 20  # SIRGCN reads the last week and the season's total; the baselines use all 20
  horizon: 1
trainer:
  max_epochs: 150
patience: 30

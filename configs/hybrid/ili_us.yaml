# Hybrid from winter and summer to spring and fall, on weekly flu cases in US states.
extends: hybrid/default
model:
  class_path: Hybrid
  init_args:  # 118 training windows call for a smaller, stiffer network than the default
    width: 48
    layers: 1
    dropout: 0.3
    without: [embedding]
    sample: 512
    optimizer: torch.optim.AdamW
    learning_rate: 0.005
    weight_decay: 0.5
data:
  dataset: ili-us
  split: Seasons
  history: 20
  horizon: 1
  batch_size: 12
trainer:
  max_epochs: 24
  max_steps: -1
  check_val_every_n_epoch: 24  # two winters are too few to choose a checkpoint by

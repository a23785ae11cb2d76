# Hybrid from winter and summer to spring and fall, on weekly flu cases in Japan's prefectures.
extends: hybrid/default
model:
  class_path: Hybrid
  init_args:
    prior: sirgcn
    without: [embedding]
    optimizer: torch.optim.AdamW
    learning_rate: 0.01
    weight_decay: 2.5
data:
  dataset: ili-japan
  split: Seasons
  history: 20
  horizon: 1
  batch_size: 32
trainer:
  max_epochs: 100
  callbacks:
    - FewValidations
    - class_path: SimulatedShifts
      init_args: {share: 0}

# Hybrid from winter and summer to spring and fall, on weekly flu cases in Japan's prefectures.
extends: hybrid/ili_us
model:
  class_path: Hybrid
  init_args:
    without: []
    balance: 1
    learning_rate: 0.012
    weight_decay: 1.5
data:
  dataset: ili-japan

# STAEformer from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: STAEformer
  init_args:
    embedding: 8
    adaptive_embedding: 8
    heads: 2
    feed_forward: 64
    layers: 1
    learning_rate: 0.003
    scheduler: WarmupCosine

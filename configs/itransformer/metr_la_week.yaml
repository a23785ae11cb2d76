# iTransformer from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: iTransformer
  init_args:
    width: 64
    feed_forward: 64
    layers: 2
    heads: 4
    learning_rate: 0.003
    scheduler: WarmupCosine

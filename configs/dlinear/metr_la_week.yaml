# DLinear from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: DLinear
  init_args:
    learning_rate: 0.02
    scheduler: WarmupCosine

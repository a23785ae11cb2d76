# STOP from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: STOP
  init_args:
    width: 32
    embedding: 16
    hidden: 128
    learning_rate: 0.003
    scheduler: WarmupCosine

# AGCRN from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: AGCRN
  init_args:
    width: 32
    learning_rate: 0.01
    scheduler: WarmupCosine

# CauSTG from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: CauSTG
  init_args:
    exploration: 0.3
    learning_rate: 0.003
    scheduler: WarmupCosine

# STGCN from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: STGCN
  init_args:
    loss: L1
    learning_rate: 0.003
    scheduler: WarmupCosine

# MTGNN from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: MTGNN
  init_args:
    curriculum: 5
    learning_rate: 0.003
    scheduler: WarmupCosine

# GMSDR from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: GMSDR
  init_args:
    hidden: 32  # half the authors' width, to train in a few minutes on a CPU
    learning_rate: 0.003
    scheduler: WarmupCosine

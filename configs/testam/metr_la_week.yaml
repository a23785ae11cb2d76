# A narrowed TESTAM from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: TESTAM
  init_args:
    width: 24  # the authors have 3 layers of width 32, with 4 heads
    layers: 1
    heads: 2
    learning_rate: 0.005
    scheduler: WarmupCosine

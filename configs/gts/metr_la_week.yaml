# GTS from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: GTS
  init_args:
    sampling_decay: 10
    scheduler: WarmupCosine

# A narrowed STG-NCDE from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: STGNCDE
  init_args:
    width: 20  # the authors have 64 for both
    field_width: 32
    learning_rate: 0.003
    scheduler: WarmupCosine

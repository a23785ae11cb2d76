# MegaCRN from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: MegaCRN
  init_args:
    hidden: 32  # half the authors' width, to train in a few minutes on a CPU
    prototype_width: 32
    sampling_decay: 10
    scheduler: WarmupCosine

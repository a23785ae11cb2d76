# PatchTST from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: PatchTST
  init_args:
    patch: 4
    patch_stride: 4
    width: 32
    heads: 4
    feed_forward: 64
    learning_rate: 0.003
    scheduler: WarmupCosine

# DeepGraphONet from six buses to 34 of a simulated power grid: 0.5 s in, 0.2 s out.
extends: budgets/ieee68
model:
  class_path: DeepGraphONet
  init_args:
    scheduler: WarmupCosine
    level: false  # each bus rests at a voltage of its own, which says nothing about other buses

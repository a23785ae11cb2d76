# ST-Norm from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: STNorm
  init_args:
    width: 32
    blocks: 4
    layers: 2
    time_of_day: true
    loss: L1
    learning_rate: 0.003
    scheduler: WarmupCosine

# Graph WaveNet from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: GraphWaveNet
  init_args:
    learning_rate: 0.003
    weight_decay: 0.0001
    scheduler: WarmupCosine

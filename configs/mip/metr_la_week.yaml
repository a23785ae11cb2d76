# MIP from weekdays to the weekend, on the traffic baselines' equal budget.
extends: budgets/metr_la_week
model:
  class_path: MIP
  init_args:
    learning_rate: 0.003
    scheduler: WarmupCosine
trainer:
  callbacks:
    - class_path: LatentIntervention
      init_args:
        rate: 0.25

# GCN on the daily increments of US COVID-19 reports, with the quantile loss.
extends: budgets/covid_us
model:
  class_path: GCN
  init_args:
    width: 32
    layers: 2
    increments: true
    scaling: node
    loss: Quantile
    learning_rate: 0.005
    scheduler: WarmupCosine

# MIP and its five ablations on Los Angeles traffic, at the authors' sizes.
title: MIP's ablations on METR-LA
metric: rmse
step: -1
seeds: [0, 1, 2]
flags: {config: mip/metr_la}
methods:
  MIP: {}
  backbone: {model.prompts: false, model.causal_graph: false, model.invariant_learning: false}
  with causal graph: {model.prompts: false, model.invariant_learning: false}
  with prompts: {model.causal_graph: false, model.invariant_learning: false}
  MIP without causal graph: {model.causal_graph: false}
  MIP without invariant learning: {model.invariant_learning: false}
quick:
  seeds: [0]
  flags:
    config: mip/metr_la_week
    data.split: Chronological
    trainer.max_epochs: 30

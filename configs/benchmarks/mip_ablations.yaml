# MIP and its five ablations on New York's bike rides, with the authors' inputs.
title: MIP's ablations
metric: rmse
step: -1
seeds: [0, 1, 2]
flags: {model.calendar: day, model.node_features: 0}
methods:
  MIP: mip/nycbike1
  backbone: mip/ablations/backbone
  with causal graph: mip/ablations/add_causal_graph
  with prompts: mip/ablations/add_prompts
  MIP without causal graph: mip/ablations/no_causal_graph
  MIP without invariant learning: mip/ablations/no_invariant_learning
paper:
  MIP: {test0: 8.13, test1: 7.27, test2: 9.18, overall: 8.16}
quick:
  seeds: [0]
  flags: {config: budgets/nycbike1, model.calendar: day, model.node_features: 0}

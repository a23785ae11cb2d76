# The DeepGraphONet paper's Figure 3: ARIMA, MLP and DeepONet on the same terms, and the paper's own 20-layer network.
title: DeepGraphONet and its baselines
methods:
  DeepGraphONet: deepgraphonet/{task}
  DeepONet: deeponet/{task}
  MLP: mlp/{task}
  ARIMA: arima/{task}
  20 plain layers: deepgraphonet/{task}_paper
tasks: [ieee68, metr_la_week]
seeds: [0, 1, 2]
metric: l1_relative
quick: {}

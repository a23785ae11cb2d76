# What each part of the default model gives on the shift suite.
extends: benchmarks/shifts
title: Hybrid without each part
flags: {quantiles: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]}
methods:
  Hybrid: {}
  without the distribution: {model.without: [distribution]}
  without leads: {model.without: [leads]}
  with one member: {model.members: 1}
  without shift augmentation: {trainer.callbacks.share: 0}
  without lags: {model.without: [lags]}
  without calendar: {model.without: [calendar]}
  without network: {model.without: [network]}
  without neighbours: {model.without: [neighbours]}
  without node weights: {model.node_weights: false}
  without log scale: {model.without: [log_scale]}
reference: Hybrid
views:
  wis: {title: Hybrid's quantiles without each part, metric: wis}

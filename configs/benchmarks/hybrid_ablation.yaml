# What each part of the default model gives to its own forecast on the shift suite, without the online ensemble.
extends: benchmarks/shifts
title: Hybrid without each part
flags: {blend: false, monitor: false, pictures: false}
methods:
  Hybrid: {}
  without shift augmentation: {trainer.callbacks.share: 0}
  without lags: {model.without: [lags]}
  without node weights: {model.node_weights: false}
  without calendar: {model.without: [calendar]}
  without leads: {model.without: [leads]}
  without log scale: {model.without: [log_scale]}
  without network: {model.without: [network]}
  without neighbours: {model.without: [neighbours]}
  with one member: {model.members: 1}
reference: Hybrid
costs: false
views: {}

# The default model's learnt distribution against quantiles from its held-out errors, both calibrated online.
extends: benchmarks/shifts
title: Hybrid's quantiles without its learnt distribution
flags: {quantiles: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], pictures: false}
methods:
  Hybrid: {}
  without the distribution: {model.without: [distribution]}
seeds: [0]
reference: Hybrid
metric: wis
costs: false
views: {}

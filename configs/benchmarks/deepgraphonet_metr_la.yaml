# The DeepGraphONet paper's Table III: 15, 30 and 60 minutes of traffic, from 20 sensors to all.
title: DeepGraphONet on Los Angeles traffic
methods:
  standard: deepgraphonet/metr_la_week
  interpolated: deepgraphonet/metr_la_week_resolution_independent
  value-time pairs: {config: deepgraphonet/metr_la_week_resolution_independent, model.interpolation: null}
tasks:
  15 min: {data.horizon: 3}
  30 min: {data.horizon: 6}
  60 min: {data.horizon: 12}
flags: {data.dataset: metr-la}
seeds: [0, 1, 2]
metric: l1_relative
note: The paper's figures rest on a year of 179 sensors from 2018.
paper:
  standard: {15 min seen_graph: 5.52, 30 min seen_graph: 7.60, 60 min seen_graph: 10.79, 60 min unseen_graph: 10.79}
  value-time pairs: {15 min seen_graph: 6.84, 30 min seen_graph: 8.62, 60 min seen_graph: 11.87}
views:
  steps:
    title: The 60-minute models on all sensors, in miles an hour
    tasks: [60 min]
    domains: [unseen_graph]
    metric: mae
    step: [3, 6, 12, all]
quick:
  flags: {}

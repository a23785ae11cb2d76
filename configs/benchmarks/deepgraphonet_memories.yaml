# The DeepGraphONet paper's Table II: three memory lengths at a horizon of 20 samples, on the simulated power grid.
extends: benchmarks/deepgraphonet_horizons
title: DeepGraphONet on the simulated 68-bus grid, by memory
tasks:
  m=50: {data.history: 50}
  m=100: {data.history: 100}
  m=200: {data.history: 200}
paper:
  standard: {m=50 seen_graph: 0.71, m=100 seen_graph: 0.70, m=200 seen_graph: 0.66}
  value-time pairs: {m=50 seen_graph: 0.72, m=100 seen_graph: 0.71, m=200 seen_graph: 0.68}
views:
  rollout:
    title: Whole trajectories on the 34 buses, from a long memory
    tasks: [m=200]
    domains: [unseen_graph]
    rollout: [observed, free_running]
    metric: l1_relative_mean

# The DeepGraphONet paper's Table I: four horizons from a memory of 50 samples, on the simulated power grid.
title: DeepGraphONet on the simulated 68-bus grid, by horizon
methods:
  standard: deepgraphonet/ieee68
  interpolated: deepgraphonet/ieee68_resolution_independent
  value-time pairs: {config: deepgraphonet/ieee68_resolution_independent, model.interpolation: null}
tasks:
  h=2: {data.horizon: 2, trainer.callbacks.free_running: false}
  h=10: {data.horizon: 10, trainer.callbacks.free_running: false}
  h=20: {data.horizon: 20}
  h=200: {data.horizon: 200, data.stride: 50}
flags: {data.dataset.trajectories: 1830, trainer.max_epochs: 20}
seeds: [0, 1, 2]
metric: l1_relative
note: The paper's data is not public, and its figures rest on another simulation.
paper:
  standard: {h=2 seen_graph: 0.21, h=10 seen_graph: 0.64, h=20 seen_graph: 0.71, h=200 seen_graph: 2.57}
  value-time pairs: {h=2 seen_graph: 0.37, h=10 seen_graph: 0.62, h=20 seen_graph: 0.72, h=200 seen_graph: 1.71}
views:
  rollout:
    title: Whole trajectories on the 34 buses, by horizon
    tasks: [h=20, h=200]
    domains: [unseen_graph]
    rollout: [observed, free_running]
    metric: l1_relative_mean
quick:
  flags: {}

# AutoODE with hidden variables, with noise, and with the paper's optimiser, on simulated systems.
title: AutoODE under harder conditions
metric: rmse
seeds: [0, 1, 2]
domains: [extrapolation]
naive: [Persistence]
tasks:
  SEIR: autoode/seir_beta
  SEIR, half hidden: {config: autoode/seir_beta, data.channels: [infected, removed]}
  FHN, half hidden: {config: autoode/fitzhugh_nagumo_c, data.channels: [voltage]}
  SEIR, noisy: {config: autoode/seir_beta, data.dataset.noise: 0.02}
  FHN, noisy: {config: autoode/fitzhugh_nagumo_c, data.dataset.noise: 0.02}
  LV, noisy: {config: autoode/lotka_volterra_k, data.dataset.noise: 0.02}
methods:
  AutoODE: {}
  with Adam: {model.method: adam, model.steps: 300, seeds: [0]}  # a run takes minutes
quick:
  flags: {data.dataset.trajectories: 600}

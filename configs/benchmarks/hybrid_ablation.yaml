# What Hybrid's prior and each group of its features contribute, on source validation data.
title: Hybrid's priors and features
methods:
  Hybrid: {}
  without history: {model.without: [history]}
  without neighbours: {model.without: [neighbours]}
  without network: {model.without: [network]}
  without embedding: {model.without: [embedding]}
  without median: {model.without: [median]}
  without lags: {model.without: [lags]}
  without profile: {model.without: [profile]}
  without calendar: {model.without: [calendar]}
  without log scale: {model.without: [log_scale]}
  no node weights: {model.node_weights: false}
  RDGCN prior: {model.prior: rdgcn}
  SIRGCN prior: {model.prior: sirgcn}
  seasonal prior: {model.prior: seasonal}
tasks:
  ili_japan: hybrid/ili_japan
  metr_la_week: hybrid/metr_la_week
  nycbike1: hybrid/nycbike1
seeds: [0, 1, 2]
domains: [source]
quick:
  seeds: [0]
  tasks:
    ili_japan: hybrid/ili_japan
    metr_la_week: {config: hybrid/metr_la_week, trainer.max_epochs: 10}
    nycbike1: {config: hybrid/nycbike1, trainer.max_epochs: 4}

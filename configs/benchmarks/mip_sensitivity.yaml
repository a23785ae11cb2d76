# MIP's sensitivity to its intervention rate, memory size and loss weights, on New York's bike rides, with the authors' inputs.
title: MIP's sensitivity
metric: rmse
step: -1
domains: [source, overall]
flags: {config: mip/nycbike1, model.calendar: day, model.node_features: 0}
note: The preset has rate 0.25, 30 prototypes, lambda1 0.5 and lambda2 0.05.
methods:
  rate 0.05: {trainer.callbacks.rate: 0.05}
  rate 0.15: {trainer.callbacks.rate: 0.15}
  rate 0.25: {trainer.callbacks.rate: 0.25}
  rate 0.35: {trainer.callbacks.rate: 0.35}
  rate 0.45: {trainer.callbacks.rate: 0.45}
  rate 0.55: {trainer.callbacks.rate: 0.55}
  rate 0.65: {trainer.callbacks.rate: 0.65}
  rate 0.75: {trainer.callbacks.rate: 0.75}
  rate 0.85: {trainer.callbacks.rate: 0.85}
  rate 0.95: {trainer.callbacks.rate: 0.95}
  10 prototypes: {model.prototypes: 10}
  20 prototypes: {model.prototypes: 20}
  40 prototypes: {model.prototypes: 40}
  50 prototypes: {model.prototypes: 50}
  lambda1 0.1: {model.variance_weight: 0.1}
  lambda1 0.2: {model.variance_weight: 0.2}
  lambda1 0.3: {model.variance_weight: 0.3}
  lambda1 0.4: {model.variance_weight: 0.4}
  lambda1 0.6: {model.variance_weight: 0.6}
  lambda1 0.7: {model.variance_weight: 0.7}
  lambda1 0.8: {model.variance_weight: 0.8}
  lambda1 0.9: {model.variance_weight: 0.9}
  lambda1 1: {model.variance_weight: 1}
  lambda2 0.01: {model.memory_weight: 0.01}
  lambda2 0.02: {model.memory_weight: 0.02}
  lambda2 0.03: {model.memory_weight: 0.03}
  lambda2 0.04: {model.memory_weight: 0.04}
  lambda2 0.06: {model.memory_weight: 0.06}
  lambda2 0.07: {model.memory_weight: 0.07}
  lambda2 0.08: {model.memory_weight: 0.08}
  lambda2 0.09: {model.memory_weight: 0.09}
  lambda2 0.1: {model.memory_weight: 0.1}
  query anchor: {model.anchor: query}
quick:
  flags: {config: [mip/nycbike1, budgets/nycbike1], model.calendar: day, model.node_features: 0}
  methods:
    rate 0.25: {trainer.callbacks.rate: 0.25}
    rate 0.95: {trainer.callbacks.rate: 0.95}
    10 prototypes: {model.prototypes: 10}
    lambda1 0.1: {model.variance_weight: 0.1}
    lambda2 0.01: {model.memory_weight: 0.01}
    query anchor: {model.anchor: query}

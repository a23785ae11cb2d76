# SIRGCN with one infection rate and with one a node, against ColaGNN and EpiGNN, from winter and summer to spring and fall.
title: Influenza in spring and fall
seeds: [0, 1, 2, 3, 4]
tasks:
  Japan: {preset: ili_japan}
  US: {preset: ili_us}
methods:
  SIRGCN-n: "sirgcn/{task}"
  SIRGCN-1: {config: "sirgcn/{task}", model.per_node: false}
  fixed populations: {config: "sirgcn/{task}", model.recent_population: false}
  recent populations: {config: "sirgcn/{task}", model.recent_population: true}
  ColaGNN: "colagnn/{task}"
  EpiGNN: "epignn/{task}"
paper:
  SIRGCN-n: {Japan: 342, US: 41}
  SIRGCN-1: {Japan: 344, US: 42}
  ColaGNN: {Japan: 356, US: 46}
  EpiGNN: {Japan: 466, US: 66}
note: The paper's seasons are unpublished, so its figures are for other weeks.
views:
  source:
    title: Held-out winters and summers
    domains: [source]
quick:
  seeds: [0, 1, 2]

# The shift suite: the untuned default model against LightGBM, before, during and after eleven real shifts.
title: The shift suite
seeds: [0, 1, 2]
tasks:
  chicago-l: shifts/chicago-l
  auckland-pedestrians: shifts/auckland-pedestrians
  texas-storm-load: shifts/texas-storm-load
  us-flu-admissions: shifts/us-flu-admissions
  french-rivers: shifts/french-rivers
  brazil-dengue: shifts/brazil-dengue
  elbe-flood: shifts/elbe-flood
  southeast-hurricanes: shifts/southeast-hurricanes
  europe-power-prices: shifts/europe-power-prices
  hong-kong-borders: shifts/hong-kong-borders
  northwest-smoke: shifts/northwest-smoke
methods:
  Hybrid: {quantiles: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]}
  LightGBM: {model: LightGBM}
reference: LightGBM
quick:
  seeds: [0]
views:
  wis: {title: Quantiles on the shift suite, metric: wis, reference: null}

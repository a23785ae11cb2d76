# The shift suite: the untuned default model against LightGBM, before, during and after six real shifts.
title: The shift suite
seeds: [0, 1, 2]
tasks:
  chicago-l: shifts/chicago-l
  auckland-pedestrians: shifts/auckland-pedestrians
  texas-storm-load: shifts/texas-storm-load
  us-flu-admissions: shifts/us-flu-admissions
  french-rivers: shifts/french-rivers
  brazil-dengue: shifts/brazil-dengue
methods:
  Hybrid: {intervals: 0.9}
  LightGBM: {model: LightGBM}
reference: LightGBM
quick:
  seeds: [0]

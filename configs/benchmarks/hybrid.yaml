# Hybrid's four presets in their target domains, at the last step of the horizon.
title: Hybrid under shift
methods:
  Hybrid: hybrid/{task}
tasks: [metr_la_week, nycbike1, ili_japan, ili_us]
seeds: [0, 1, 2]
step: -1
domains: [weekend, overall, spring_fall]
quick:
  seeds: [0, 1, 2]  # the whole of it suits a laptop

# What observed weather is worth to the untuned default model, as past and as future covariates.
title: Covariates in the shift suite
seeds: [0, 1, 2]
flags: {pictures: false, monitor: false}
tasks:
  french-rivers: shifts/french-rivers
  chicago-l: shifts/chicago-l
  brazil-dengue: shifts/brazil-dengue
methods:
  none: {}
  past: covariates/{task}-past
  future: covariates/{task}-future
reference: none
views:
  blended: {title: Covariates, methods: [none, past, future]}
  source: {title: Held-out source data, methods: [none, past, future], domains: [source]}
quick:
  seeds: [0]

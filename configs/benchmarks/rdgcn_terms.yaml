# RDGCN with both terms, with reaction alone and with diffusion alone, trained on each four-hour band.
extends: benchmarks/weekday_weekend
title: RDGCN's reaction and diffusion terms
methods:
  both: rdgcn/metr_la_week
  reaction only: rdgcn/metr_la_week_reaction_only
  diffusion only: rdgcn/metr_la_week_diffusion_only
quick:
  seeds: [0, 1, 2]
  flags: {data.require_last_input: true, trainer.max_epochs: 60}
  tasks:
    08-12: {data.split.hours: [8, 12]}
    16-20: {data.split.hours: [16, 20]}
    all day: {}

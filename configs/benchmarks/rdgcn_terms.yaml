# The RDGCN paper's Figure 5: both terms, reaction alone and diffusion alone, on a graph of the paper's size and on all links.
extends: benchmarks/weekday_weekend
title: RDGCN's terms
methods:
  both: {config: rdgcn/metr_la_week, data.nearest: 1}
  reaction only: {config: rdgcn/metr_la_week_reaction_only, data.nearest: 1}
  diffusion only: {config: rdgcn/metr_la_week_diffusion_only, data.nearest: 1}
  both, with MAML: {config: rdgcn/metr_la_week, data.nearest: 1, trainer.callbacks+: MAML}
  both, all links: rdgcn/metr_la_week
  reaction only, all links: rdgcn/metr_la_week_reaction_only
  diffusion only, all links: rdgcn/metr_la_week_diffusion_only
quick:
  seeds: [0, 1, 2]  # the week's three runs of three weekdays
  flags:
    data.split: WeekdayWeekend
    data.split.days: 3
    data.split.first_day: random
    data.require_last_input: true
    trainer.max_epochs: 500

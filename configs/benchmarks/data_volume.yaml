# How the weekend's error falls with the number of weekdays trained on, in the morning rush hour.
title: Training-data volume
seeds: [0, 1, 2]
flags:
  data.dataset: metr-la
  data.split: WeekdayWeekend
  data.split.hours: [8, 12]
  data.horizon: 1
  data.require_last_input: true
  trainer.max_epochs: 500
  patience: 30
tasks:
  17 days: {data.split.days: 17}
  34 days: {data.split.days: 34}
  51 days: {data.split.days: 51}
  68 days: {data.split.days: 68}
  85 days: {data.split.days: 85}
methods:
  RDGCN: rdgcn/metr_la
  STGCN: stgcn/metr_la
  MTGNN: mtgnn/metr_la
  GTS: gts/metr_la
  STGNCDE: stgncde/metr_la
  MTGODE: mtgode/metr_la
quick:
  seeds: [0]
  flags:
    data.split.hours: [8, 12]
    data.horizon: 1
    data.require_last_input: true
    data.stride: 5
  tasks:
    1 day: {data.split.days: 1}
    3 days: {data.split.days: 3}
    5 days: {data.split.days: 5}
  methods:
    RDGCN: {config: rdgcn/metr_la_week, trainer.max_epochs: 60}
    STGCN: {config: stgcn/metr_la_week, trainer.max_epochs: 6}

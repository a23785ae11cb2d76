# The RDGCN paper's Figure 6: the weekend's error by the number of consecutive weekdays trained on, in both rush hours.
extends: benchmarks/all_weekdays
title: The number of weekdays
flags:
  data.dataset: metr-la
  data.split: WeekdayWeekend
  data.split.first_day: random
  data.horizon: 1
  data.require_last_input: true
  trainer.max_epochs: 500
  patience: 30
tasks:
  08-12, 17 days: {data.split.hours: [8, 12], data.split.days: 17}
  08-12, 34 days: {data.split.hours: [8, 12], data.split.days: 34}
  08-12, 51 days: {data.split.hours: [8, 12], data.split.days: 51}
  08-12, 68 days: {data.split.hours: [8, 12], data.split.days: 68}
  08-12, 85 days: {data.split.hours: [8, 12], data.split.days: 85}
  16-20, 17 days: {data.split.hours: [16, 20], data.split.days: 17}
  16-20, 34 days: {data.split.hours: [16, 20], data.split.days: 34}
  16-20, 51 days: {data.split.hours: [16, 20], data.split.days: 51}
  16-20, 68 days: {data.split.hours: [16, 20], data.split.days: 68}
  16-20, 85 days: {data.split.hours: [16, 20], data.split.days: 85}
quick:
  flags:
    data.split: WeekdayWeekend
    data.split.first_day: random
    data.horizon: 1
    data.require_last_input: true
    patience: 30
  tasks:
    08-12, 1 day: {data.split.hours: [8, 12], data.split.days: 1}
    08-12, 3 days: {data.split.hours: [8, 12], data.split.days: 3}
    08-12, 5 days: {data.split.hours: [8, 12], data.split.days: 5}
    16-20, 1 day: {data.split.hours: [16, 20], data.split.days: 1}
    16-20, 3 days: {data.split.hours: [16, 20], data.split.days: 3}
    16-20, 5 days: {data.split.hours: [16, 20], data.split.days: 5}
  methods:
    RDGCN: {config: rdgcn/metr_la_week, trainer.max_epochs: 500, data.nearest: 1}
    STGCN: {config: [stgcn/metr_la_week, budgets/weekday_band]}
    MTGNN: {config: [mtgnn/metr_la_week, budgets/weekday_band]}

# The RDGCN paper's Figure 4B: RDGCN and five black boxes, trained on one four-hour band of all weekdays.
# For its other tables, add --data.dataset pems-bay, or a --data.series and --data.edges of Seattle's loops.
title: From four hours of every weekday to the weekend
seeds: [0, 1, 2]
flags:
  data.dataset: metr-la
  data.split: WeekdayWeekend
  data.split.by_hour: true
  data.horizon: 1
  data.require_last_input: true
  trainer.max_epochs: 500
  patience: 30
tasks:
  00-04: {data.split.hours: [0, 4]}
  04-08: {data.split.hours: [4, 8]}
  08-12: {data.split.hours: [8, 12]}
  12-16: {data.split.hours: [12, 16]}
  16-20: {data.split.hours: [16, 20]}
  20-24: {data.split.hours: [20, 24]}
methods:
  RDGCN: {config: rdgcn/metr_la, data.nearest: 1}
  RDGCN on all links: rdgcn/metr_la
  STGCN: stgcn/metr_la
  MTGNN: mtgnn/metr_la
  GTS: gts/metr_la
  STGNCDE: stgncde/metr_la
  MTGODE: mtgode/metr_la
views:
  shift:
    title: Held-out weekdays against the weekend
    domains: [source, weekend]
    mean: tasks
quick:
  flags:
    data.split: WeekdayWeekend
    data.horizon: 1
    data.require_last_input: true
    patience: 30
  methods:
    RDGCN: {config: rdgcn/metr_la_week, trainer.max_epochs: 500, data.nearest: 1}
    RDGCN on all links: {config: rdgcn/metr_la_week, trainer.max_epochs: 500}
    STGCN: {config: [stgcn/metr_la_week, budgets/weekday_band]}
    MTGNN: {config: [mtgnn/metr_la_week, budgets/weekday_band]}

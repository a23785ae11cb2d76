# RDGCN and five black boxes, with and without MAML: trained on one four-hour band of 12 weekdays, scored on weekends.
title: From four weekday hours to the weekend
seeds: [0, 1, 2, 3, 4]
flags:
  data.dataset: metr-la
  data.horizon: 1
  data.require_last_input: true
  trainer.max_epochs: 500
  patience: 30
tasks:
  00-04: {data.split: WeekdayWeekend, data.split.hours: [0, 4], data.split.days: 12, data.split.by_hour: true}
  04-08: {data.split: WeekdayWeekend, data.split.hours: [4, 8], data.split.days: 12, data.split.by_hour: true}
  08-12: {data.split: WeekdayWeekend, data.split.hours: [8, 12], data.split.days: 12, data.split.by_hour: true}
  12-16: {data.split: WeekdayWeekend, data.split.hours: [12, 16], data.split.days: 12, data.split.by_hour: true}
  16-20: {data.split: WeekdayWeekend, data.split.hours: [16, 20], data.split.days: 12, data.split.by_hour: true}
  20-24: {data.split: WeekdayWeekend, data.split.hours: [20, 24], data.split.days: 12, data.split.by_hour: true}
methods:
  RDGCN: rdgcn/metr_la
  RDGCN + MAML: {config: rdgcn/metr_la, trainer.callbacks+: MAML}
  STGCN: stgcn/metr_la
  STGCN + MAML: {config: stgcn/metr_la, trainer.callbacks+: MAML}
  MTGNN: mtgnn/metr_la
  MTGNN + MAML: {config: mtgnn/metr_la, trainer.callbacks+: MAML}
  GTS: gts/metr_la
  GTS + MAML: {config: gts/metr_la, trainer.callbacks+: MAML}
  STGNCDE: stgncde/metr_la
  STGNCDE + MAML: {config: stgncde/metr_la, trainer.callbacks+: MAML}
  MTGODE: mtgode/metr_la
  MTGODE + MAML: {config: mtgode/metr_la, trainer.callbacks+: MAML}
note: Each column is the band of hours trained on; all are scored on the whole weekend.
quick:
  seeds: [0]
  flags:
    data.horizon: 1
    data.require_last_input: true
    data.stride: 5
  tasks:
    00-04: {data.split: WeekdayWeekend, data.split.hours: [0, 4]}
    04-08: {data.split: WeekdayWeekend, data.split.hours: [4, 8]}
    08-12: {data.split: WeekdayWeekend, data.split.hours: [8, 12]}
    12-16: {data.split: WeekdayWeekend, data.split.hours: [12, 16]}
    16-20: {data.split: WeekdayWeekend, data.split.hours: [16, 20]}
    20-24: {data.split: WeekdayWeekend, data.split.hours: [20, 24]}
  methods:
    RDGCN: {config: rdgcn/metr_la_week, trainer.max_epochs: 60}
    RDGCN + MAML: {config: rdgcn/metr_la_week, trainer.max_epochs: 60, trainer.callbacks+: MAML}
    STGCN: {config: stgcn/metr_la_week, trainer.max_epochs: 6}
    STGCN + MAML:
      config: stgcn/metr_la_week
      trainer.max_epochs: 6
      trainer.callbacks+: MAML
      trainer.callbacks.iterations: 10

# The RDGCN paper's Figure 4A: one four-hour band of 12 consecutive weekdays, which the seed draws.
# The paper starts every model with MAML. The rows without it are ours.
extends: benchmarks/all_weekdays
title: From four hours of a few weekdays to the weekend
seeds: [0, 1, 2, 3, 4]
flags:
  data.dataset: metr-la
  data.split: WeekdayWeekend
  data.split.days: 12
  data.split.first_day: random
  data.split.by_hour: true
  data.horizon: 1
  data.require_last_input: true
  trainer.max_epochs: 500
  patience: 30
methods:
  RDGCN: {config: rdgcn/metr_la, data.nearest: 1}
  RDGCN + MAML: {config: rdgcn/metr_la, data.nearest: 1, trainer.callbacks+: MAML}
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
quick:
  seeds: [0, 1, 2]  # the week's three runs of three weekdays
  flags:
    data.split: WeekdayWeekend
    data.split.days: 3
    data.split.first_day: random
    data.horizon: 1
    data.require_last_input: true
    patience: 30
  methods:
    RDGCN: {config: rdgcn/metr_la_week, trainer.max_epochs: 500, data.nearest: 1}
    RDGCN + MAML: {config: rdgcn/metr_la_week, trainer.max_epochs: 500, data.nearest: 1, trainer.callbacks+: MAML}
    STGCN: {config: [stgcn/metr_la_week, budgets/weekday_band]}
    STGCN + MAML: {config: [stgcn/metr_la_week, budgets/weekday_band], trainer.callbacks+: MAML}
    MTGNN: {config: [mtgnn/metr_la_week, budgets/weekday_band]}
    MTGNN + MAML: {config: [mtgnn/metr_la_week, budgets/weekday_band], trainer.callbacks+: MAML}

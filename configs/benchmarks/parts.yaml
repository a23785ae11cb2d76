# What MAML and the invariant loss each do for STID and Graph WaveNet, in Chicago's lockdown and on a weekend.
title: The papers' parts on other models
seeds: [0, 1, 2]
flags: {config: budgets/study, data.batch_size: 8, model.scheduler: WarmupCosine, model.learning_rate: 0.003}
tasks:
  chicago-l: shifts/chicago-l
  METR-LA: {data: {dataset: metr-la-week, split: WeekdayWeekend, history: 12, horizon: 12}}
methods:
  STID: {model: STID}
  STID with MAML: {model: STID, trainer.callbacks+: MAML}
  STID with the invariant loss: {model: STID, model.loss: InvariantVariance}
  Graph WaveNet: &narrow {model: GraphWaveNet, model.width: 16, model.skip_width: 64, model.end_width: 128}
  Graph WaveNet with MAML: {<<: *narrow, trainer.callbacks+: MAML}
  Graph WaveNet with the invariant loss: {<<: *narrow, model.loss: InvariantVariance}
domains: [source, calm, shock, after, weekend]
costs: false
quick:
  seeds: [0]
  flags: {config: budgets/study, data.batch_size: 2, model.scheduler: WarmupCosine, model.learning_rate: 0.003}

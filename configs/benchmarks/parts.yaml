# What MAML and the invariant loss each do for STID and Graph WaveNet, in Chicago's lockdown and on a weekend. For a GPU.
title: The papers' parts on other models
seeds: [0, 1, 2]
flags: {data.batch_size: 64, trainer.max_epochs: 60, trainer.gradient_clip_val: 5, patience: null, model.scheduler: WarmupCosine,
  model.learning_rate: 0.003, trainer.check_val_every_n_epoch: 3, tf32: true, monitor: false, pictures: false}
tasks:
  chicago-l: shifts/chicago-l
  METR-LA: {data: {dataset: metr-la-week, split: WeekdayWeekend, history: 12, horizon: 12}}
methods:
  STID: {model: STID}
  STID with MAML: {model: STID, trainer.callbacks+: MAML}
  STID with the invariant loss: {model: STID, model.loss: InvariantVariance}
  Graph WaveNet: {model: GraphWaveNet}
  Graph WaveNet with MAML: {model: GraphWaveNet, trainer.callbacks+: MAML}
  Graph WaveNet with the invariant loss: {model: GraphWaveNet, model.loss: InvariantVariance}
domains: [source, calm, shock, after, weekend]
costs: false
quick:
  seeds: [0]
  flags: {data.batch_size: 16, trainer.max_epochs: 1, monitor: false, pictures: false}

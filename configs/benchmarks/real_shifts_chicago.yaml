# The papers' network models through Chicago's lockdown, with and without shift augmentation. Frozen rows lack the online ensemble.
title: Chicago's lockdown
seeds: [0, 1, 2]
tasks:
  chicago-l: shifts/chicago-l
flags: {blend: true}
costs: false
methods:
  RDGCN: &rdgcn
    config: budgets/chicago-l
    model: RDGCN
    model.scheduler: WarmupCosine
  RDGCN + shifts: {<<: *rdgcn, trainer.callbacks+: SimulatedShifts}
  DeepGraphONet: &deepgraphonet
    config: budgets/chicago-l
    model: DeepGraphONet
  DeepGraphONet + shifts: {<<: *deepgraphonet, trainer.callbacks+: SimulatedShifts}
  STID: &stid
    config: budgets/chicago-l
    model: STID
    model.scheduler: WarmupCosine
    model.learning_rate: 0.003
  STID + shifts: {<<: *stid, trainer.callbacks+: SimulatedShifts}
  Graph WaveNet: &graphwavenet
    config: budgets/chicago-l
    model: GraphWaveNet
    model.scheduler: WarmupCosine
    model.learning_rate: 0.003
    model.weight_decay: 0.0001
    seeds: [0]
  Graph WaveNet + shifts: {<<: *graphwavenet, trainer.callbacks+: SimulatedShifts}
  MIP: &mip
    config: budgets/chicago-l
    model: MIP
    model.variance_weight: 0.1  # the authors'
    model.scheduler: WarmupCosine
    model.learning_rate: 0.005
    model.weight_decay: 0.0001
    model.calendar: week  # the time of day says nothing in daily data
    model.node_features: 16  # this and the sizes are those of mip/nycbike1
    model.hops: 2
    model.feed_forward: 128
    model.auxiliary_width: 16
    model.auxiliary_blocks: 2
    model.auxiliary_layers: 2
    seeds: [0]
  MIP + shifts: {<<: *mip, trainer.callbacks+: SimulatedShifts}
  Hybrid: {trainer.callbacks.share: 0}
  Hybrid + shifts: {}  # the default
  LightGBM: {model: LightGBM}
quick:
  seeds: [0]

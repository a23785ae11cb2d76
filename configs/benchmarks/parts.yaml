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
quick:  # 400 updates of 8 windows, a narrow Graph WaveNet, and every third window scored
  flags: {data.batch_size: 8, data.stride: 3, trainer.max_steps: 400, trainer.check_val_every_n_epoch: 100, patience: null,
    trainer.gradient_clip_val: 5, model.scheduler: WarmupCosine, model.learning_rate: 0.003, monitor: false, pictures: false}
  methods:
    STID: {model: STID}
    STID with MAML: {model: STID, <<: &maml {trainer.callbacks+: MAML, trainer.callbacks.iterations: 100}}
    STID with the invariant loss: {model: STID, model.loss: InvariantVariance}
    Graph WaveNet: &narrow {model: GraphWaveNet, model.width: 16, model.skip_width: 64, model.end_width: 128}
    Graph WaveNet with MAML: {<<: [*narrow, *maml]}
    Graph WaveNet with the invariant loss: {<<: *narrow, model.loss: InvariantVariance}

# SIRGCN through a record flu season, with and without shift augmentation. Frozen rows lack the online ensemble.
title: A record flu season
seeds: [0, 1, 2]
tasks:
  us-flu-admissions: shifts/us-flu-admissions
flags: {blend: true}
methods:
  SIRGCN: &sirgcn
    model: SIRGCN
    trainer.max_epochs: 500
    patience: 30
  SIRGCN + shifts: {<<: *sirgcn, trainer.callbacks+: SimulatedShifts}
  Hybrid: {trainer.callbacks.share: 0}
  Hybrid + shifts: {}  # the default
  LightGBM: {model: LightGBM}
quick:
  seeds: [0]

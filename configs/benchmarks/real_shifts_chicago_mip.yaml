# MIP as in real_shifts_chicago, with a variance weight that suits readings in the thousands.
extends: benchmarks/real_shifts_chicago
title: MIP with a smaller variance weight
seeds: [0]
methods:
  MIP: &mip
    config: budgets/chicago-l
    model: MIP
    model.variance_weight: 0.0001  # chosen on source validation, where it brings the term to the size of the task loss
    model.scheduler: WarmupCosine
    model.learning_rate: 0.005
    model.weight_decay: 0.0001
    model.calendar: week
    model.node_features: 16
    model.hops: 2
    model.feed_forward: 128
    model.auxiliary_width: 16
    model.auxiliary_blocks: 2
    model.auxiliary_layers: 2
  MIP + shifts: {<<: *mip, trainer.callbacks+: SimulatedShifts}

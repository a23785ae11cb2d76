# MIP against its seven baselines on both channels of NYCBike1, at their authors' sizes and schedules. For a GPU.
title: MIP and its baselines
step: -1
domains: [overall]
costs: false
flags: {data.split: Chronological, data.batch_size: 64, tf32: true}
tasks:
  new: {preset: nycbike1_paper, data: {dataset: nycbike1, channels: [new], history: 6, horizon: 6}}
  end: {preset: nycbike1_paper, data: {dataset: nycbike1, channels: [end], history: 6, horizon: 6}}
methods:
  MIP: "mip/{task}"
  STGCN: {config: stgcn/metr_la, model.time_of_day: true, model.kernel: 2}  # six steps are too few for kernels of 3
  DCRNN: dcrnn/metr_la
  ST-Norm: stnorm/metr_la
  GMSDR: {config: gmsdr/metr_la, model.time_of_day: true}
  MegaCRN: megacrn/metr_la
  CauSTG: caustg/metr_la
  TESTAM: testam/metr_la
paper:
  MIP: {METR-LA: 3.46, new: 4.87, end: 5.03}
  STGCN: {METR-LA: 3.53, new: 4.97, end: 5.11}
  DCRNN: {METR-LA: 3.53, new: 6.20, end: 5.38}
  ST-Norm: {METR-LA: 3.53, new: 4.88, end: 5.20}
  GMSDR: {METR-LA: 3.42, new: 5.12, end: 5.09}
  MegaCRN: {METR-LA: 3.55, new: 5.13, end: 5.49}
  CauSTG: {METR-LA: 3.55, new: 5.05, end: 5.20}
  TESTAM: {METR-LA: 3.56, new: 5.04, end: 5.16}
views:
  periods:
    domains: [test0, test1, test2]
quick:
  seeds: [0, 1, 2]
  flags: {config: budgets/nycbike1}
  tasks:
    new: {}
    end: {data.channels: [end]}
  methods:
    MIP: {config: mip/nycbike1, model.calendar: day, model.node_features: 0, seeds: [0]}
    MIP with more inputs: {config: mip/nycbike1, seeds: [0]}
    STGCN: {config: stgcn/metr_la_week, model.time_of_day: true, model.kernel: 2}
    DCRNN: {config: dcrnn/metr_la_week, model.sampling_decay: 100, seeds: [0]}
    ST-Norm: {config: stnorm/metr_la_week, seeds: [0]}
    GMSDR: {config: gmsdr/metr_la_week, model.time_of_day: true, seeds: [0]}
    MegaCRN: {config: megacrn/metr_la_week, model.sampling_decay: 100, seeds: [0]}
    CauSTG: {config: caustg/metr_la_week, seeds: [0]}
    TESTAM: {config: testam/metr_la_week, seeds: [0]}

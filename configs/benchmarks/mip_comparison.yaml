# MIP against its seven baselines on METR-LA and both channels of NYCBike1, in three later periods.
title: MIP and its baselines
step: -1
seeds: [0, 1, 2]
flags: {data.split: Chronological}
tasks:
  METR-LA: {preset: metr_la, data.dataset: metr-la}
  new: {preset: nycbike1, data: {dataset: nycbike1, channels: [new], history: 6, horizon: 6}}
  end: {preset: nycbike1_end, data: {dataset: nycbike1, channels: [end], history: 6, horizon: 6}}
methods:
  MIP: "mip/{task}"
  STGCN: {config: stgcn/metr_la, model.kernel: 2}  # six steps are too few for its kernels of 3
  DCRNN: dcrnn/metr_la
  ST-Norm: stnorm/metr_la
  GMSDR: gmsdr/metr_la
  MegaCRN: megacrn/metr_la
  CauSTG: caustg/metr_la
  TESTAM: testam/metr_la
paper:
  MIP: {METR-LA overall: 3.46, new overall: 4.87, end overall: 5.03, overall: 4.87}
  STGCN: {METR-LA overall: 3.53, new overall: 4.97, end overall: 5.11, overall: 4.97}
  DCRNN: {METR-LA overall: 3.53, new overall: 6.20, end overall: 5.38, overall: 6.20}
  ST-Norm: {METR-LA overall: 3.53, new overall: 4.88, end overall: 5.20, overall: 4.88}
  GMSDR: {METR-LA overall: 3.42, new overall: 5.12, end overall: 5.09, overall: 5.12}
  MegaCRN: {METR-LA overall: 3.55, new overall: 5.13, end overall: 5.49, overall: 5.13}
  CauSTG: {METR-LA overall: 3.55, new overall: 5.05, end overall: 5.20, overall: 5.05}
  TESTAM: {METR-LA overall: 3.56, new overall: 5.04, end overall: 5.16, overall: 5.04}
quick:
  seeds: [0]
  flags: {config: budgets/nycbike1}
  tasks: [new]
  methods:
    MIP: mip/nycbike1
    STGCN: {config: stgcn/metr_la_week, model.kernel: 2}
    DCRNN: dcrnn/metr_la_week
    ST-Norm: stnorm/metr_la_week
    GMSDR: gmsdr/metr_la_week
    MegaCRN: megacrn/metr_la_week
    CauSTG: caustg/metr_la_week
    TESTAM: testam/metr_la_week

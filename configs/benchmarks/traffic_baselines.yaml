# The thirteen traffic baselines on equal terms, an hour ahead, from weekdays to the weekend.
title: The traffic baselines
step: -1
domains: [source, weekend]
seeds: [0, 1, 2]
tasks: [metr_la]
flags: {data.split: WeekdayWeekend}
methods:
  GraphWaveNet: "graph_wavenet/{task}"
  STGCN: "stgcn/{task}"
  DCRNN: "dcrnn/{task}"
  MTGNN: "mtgnn/{task}"
  STID: "stid/{task}"
  STNorm: "stnorm/{task}"
  GTS: "gts/{task}"
  MegaCRN: "megacrn/{task}"
  MTGODE: "mtgode/{task}"
  STGNCDE: "stgncde/{task}"
  GMSDR: "gmsdr/{task}"
  TESTAM: "testam/{task}"
  CauSTG: "caustg/{task}"
quick:
  tasks: [metr_la_week]
  methods:  # one seed where a run takes over two minutes
    GraphWaveNet: "graph_wavenet/{task}"
    STGCN: "stgcn/{task}"
    DCRNN: "dcrnn/{task}"
    MTGNN: "mtgnn/{task}"
    STID: "stid/{task}"
    STNorm: "stnorm/{task}"
    GTS: {config: "gts/{task}", seeds: [0]}
    MegaCRN: {config: "megacrn/{task}", seeds: [0]}
    MTGODE: "mtgode/{task}"
    STGNCDE: {config: "stgncde/{task}", seeds: [0]}
    GMSDR: "gmsdr/{task}"
    TESTAM: {config: "testam/{task}", seeds: [0]}
    CauSTG: "caustg/{task}"

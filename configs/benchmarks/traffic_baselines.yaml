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

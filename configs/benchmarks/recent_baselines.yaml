# Six recent networks on the terms of benchmarks/traffic_baselines.
extends: benchmarks/traffic_baselines
title: The recent baselines
methods:
  DLinear: "dlinear/{task}"
  PatchTST: "patchtst/{task}"
  iTransformer: "itransformer/{task}"
  AGCRN: "agcrn/{task}"
  STAEformer: "staeformer/{task}"
  STOP: "stop/{task}"

# What survives a shift: every kind of method on the shift suite and on changed sensors, and six remedies on three backbones.
title: The study
seeds: [0, 1, 2]
tasks:  # a batch holds about 512 series
  chicago-l: {config: shifts/chicago-l, data.batch_size: 4}
  auckland-pedestrians: {config: shifts/auckland-pedestrians, data.batch_size: 32}
  texas-storm-load: {config: shifts/texas-storm-load, data.batch_size: 16}
  us-flu-admissions: {config: shifts/us-flu-admissions, data.batch_size: 8}
  french-rivers: {config: shifts/french-rivers, data.batch_size: 32}
  brazil-dengue: {config: shifts/brazil-dengue, data.batch_size: 1}
  elbe-flood: {config: shifts/elbe-flood, data.batch_size: 16}
  southeast-hurricanes: {config: shifts/southeast-hurricanes, data.batch_size: 32}
  europe-power-prices: {config: shifts/europe-power-prices, data.batch_size: 16}
  hong-kong-borders: {config: shifts/hong-kong-borders, data.batch_size: 32}
  northwest-smoke: {config: shifts/northwest-smoke, data.batch_size: 4}
  changed sensors:
    data: {dataset: chicago-l, history: 28, horizon: 7, holidays: US, stride: 3, batch_size: 4, split: DateRanges}
    data.split.source: [[2017, 2017]]
    data.split.targets: {"2018": [2018, 2018], "2019": [2019, 2019]}
    data.split.added: 0.25
    data.split.removed: 0.1
methods:
  Hybrid: {data.batch_size: null, quantiles: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]}
  LightGBM: {data.batch_size: null, model: LightGBM}
  Chronos-2: {model: Chronos, model.context: 512, trainer.precision: bf16-mixed, seeds: [0]}
  DLinear: {<<: &budget {config: budgets/study, model.scheduler: WarmupCosine, model.learning_rate: 0.003},
    model: DLinear, model.learning_rate: 0.02}
  PatchTST: {<<: *budget, model: PatchTST, model.patch: 4, model.patch_stride: 4, model.width: 32, model.heads: 4,
    model.feed_forward: 64}
  iTransformer: {<<: *budget, model: iTransformer, model.width: 64, model.feed_forward: 64, model.layers: 2, model.heads: 4}
  STOP: {<<: *budget, model: STOP, model.width: 32, model.embedding: 16, model.hidden: 128}
  DeepGraphONet: &deepgraphonet {<<: *budget, model: DeepGraphONet}
  # These have weights for each node, so they cannot take new sensors.
  STID: &stid
    <<: *budget
    model: STID
    tasks: &suite [chicago-l, auckland-pedestrians, texas-storm-load, us-flu-admissions, french-rivers, brazil-dengue,
      elbe-flood, southeast-hurricanes, europe-power-prices, hong-kong-borders, northwest-smoke]
  AGCRN: &agcrn {<<: *budget, tasks: *suite, model: AGCRN, model.width: 32, model.layers: 1, model.learning_rate: 0.01}
  STAEformer: {<<: *budget, tasks: *suite, model: STAEformer, model.embedding: 8, model.adaptive_embedding: 8,
    model.heads: 2, model.feed_forward: 64, model.layers: 1}
  MIP: {<<: *budget, tasks: *suite, model: MIP, model.width: 16, model.layers: 1, model.hops: 2, model.heads: 2,
    model.feed_forward: 64, model.auxiliary_width: 8, model.auxiliary_blocks: 2, model.auxiliary_layers: 2,
    model.calendar: week, model.node_features: 8, model.learning_rate: 0.005}
  RDGCN: {<<: *budget, tasks: *suite, model: RDGCN}
  SIRGCN: {<<: *budget, tasks: &epidemics [us-flu-admissions, brazil-dengue], model: SIRGCN, model.learning_rate: 0.1}
  STID + RevIN: {<<: *stid, model.revin: true,
    tasks: &four [chicago-l, texas-storm-load, us-flu-admissions, hong-kong-borders]}
  STID + shift augmentation: {<<: *stid, trainer.callbacks+: SimulatedShifts, tasks: *four}
  STID + MAML: {<<: *stid, trainer.callbacks+: MAML, tasks: *four}
  STID + invariant loss: {<<: *stid, model.loss: InvariantVariance, tasks: *four}
  STID + test-time adaptation: {<<: *stid, trainer.callbacks+: TestTimeAdaptation, tasks: *four}
  STID + online ensemble: {<<: *stid, blend: true, tasks: *four}
  AGCRN + RevIN: {<<: *agcrn, model.revin: true, tasks: *four}
  AGCRN + shift augmentation: {<<: *agcrn, trainer.callbacks+: SimulatedShifts, tasks: *four}
  AGCRN + MAML: {<<: *agcrn, trainer.callbacks+: MAML, tasks: *four}
  AGCRN + invariant loss: {<<: *agcrn, model.loss: InvariantVariance, tasks: *four}
  AGCRN + test-time adaptation: {<<: *agcrn, trainer.callbacks+: TestTimeAdaptation, tasks: *four}
  AGCRN + online ensemble: {<<: *agcrn, blend: true, tasks: *four}
  DeepGraphONet + RevIN: {<<: *deepgraphonet, model.revin: true, tasks: *four}
  DeepGraphONet + shift augmentation: {<<: *deepgraphonet, trainer.callbacks+: SimulatedShifts, tasks: *four}
  DeepGraphONet + MAML: {<<: *deepgraphonet, trainer.callbacks+: MAML, tasks: *four}
  DeepGraphONet + invariant loss: {<<: *deepgraphonet, model.loss: InvariantVariance, tasks: *four}
  DeepGraphONet + test-time adaptation: {<<: *deepgraphonet, trainer.callbacks+: TestTimeAdaptation, tasks: *four}
  DeepGraphONet + online ensemble: {<<: *deepgraphonet, blend: true, tasks: *four}
views:
  study:
    title: The shift suite
    costs: [chicago-l]
    reference: Hybrid
    tasks: *suite
    methods: &methods [Hybrid, Hybrid (frozen), Chronos-2, LightGBM, DLinear, PatchTST, iTransformer, STOP, DeepGraphONet,
      STID, AGCRN, STAEformer, MIP, RDGCN]
  sensors: {title: Changed sensors, tasks: [changed sensors], methods: *methods, domains: [source, "2018", "2019"]}
  epidemics: {title: SIRGCN, tasks: *epidemics, methods: [SIRGCN, Hybrid, Chronos-2, LightGBM]}
  stid:
    title: Remedies for STID
    tasks: *four
    reference: STID
    methods: [STID, STID + RevIN, STID + shift augmentation, STID + MAML,
      STID + invariant loss, STID + test-time adaptation, STID + online ensemble]
  agcrn:
    title: Remedies for AGCRN
    tasks: *four
    reference: AGCRN
    methods: [AGCRN, AGCRN + RevIN, AGCRN + shift augmentation, AGCRN + MAML,
      AGCRN + invariant loss, AGCRN + test-time adaptation, AGCRN + online ensemble]
  deepgraphonet:
    title: Remedies for DeepGraphONet
    tasks: *four
    reference: DeepGraphONet
    methods: [DeepGraphONet, DeepGraphONet + RevIN, DeepGraphONet + shift augmentation, DeepGraphONet + MAML,
      DeepGraphONet + invariant loss, DeepGraphONet + test-time adaptation, DeepGraphONet + online ensemble]
quick:
  seeds: [0]
  tasks:
    us-flu-admissions: {config: shifts/us-flu-admissions, data.batch_size: 8}

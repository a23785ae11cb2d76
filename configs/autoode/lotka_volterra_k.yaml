# AutoODE on four simulated competing species, extrapolating to larger capacities.
model:
  class_path: AutoODE
  init_args:
    system: LotkaVolterra
    steps: 60
    substeps: 3
    skip: 1  # a species far above its capacity collapses within the first step
data:
  dataset:
    class_path: SimulatedLotkaVolterra
    init_args: {shift: k}
  split: ParameterRanges
  history: 30
  horizon: 30
  batch_size: 500

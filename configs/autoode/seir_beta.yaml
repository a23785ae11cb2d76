# AutoODE on simulated epidemics, extrapolating to slower transmission.
model:
  class_path: AutoODE
  init_args:
    system: SEIR
    steps: 30
    substeps: 2
data:
  dataset:
    class_path: SimulatedSEIR
    init_args: {shift: beta}
  split: ParameterRanges
  history: 30
  horizon: 30
  batch_size: 500

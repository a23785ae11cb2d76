# AutoODE on simulated sine waves, which extrapolation shifts up by 1.
model:
  class_path: AutoODE
  init_args: {system: Sine, steps: 20}
data:
  dataset:
    class_path: SimulatedSine
    init_args: {trajectories: 2400}
  split: ParameterRanges
  history: 30
  horizon: 30
  batch_size: 500

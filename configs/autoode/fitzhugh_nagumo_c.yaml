# AutoODE on a simulated neuron, extrapolating to a slower voltage.
model:
  class_path: AutoODE
  init_args:
    system: FitzHughNagumo
    steps: 30
    skip: 1  # a first voltage of 10 collapses within the first step
data:
  dataset:
    class_path: SimulatedFitzHughNagumo
    init_args: {shift: c}
  split: ParameterRanges
  history: 30
  horizon: 30
  batch_size: 500

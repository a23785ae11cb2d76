# AutoODE on a simulated neuron, extrapolating to a lower first voltage.
extends: autoode/fitzhugh_nagumo_c
data:
  dataset:
    class_path: SimulatedFitzHughNagumo
    init_args: {shift: x0}

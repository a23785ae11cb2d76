# AutoODE on simulated epidemics, extrapolating to fewer first cases.
extends: autoode/seir_beta
data:
  dataset:
    class_path: SimulatedSEIR
    init_args: {shift: i0}

# AutoODE on four simulated competing species, extrapolating to smaller first populations.
extends: autoode/lotka_volterra_k
data:
  dataset:
    class_path: SimulatedLotkaVolterra
    init_args: {shift: p0}

# MIP without its invariant loss, on New York's bike rides.
extends: mip/nycbike1
model:
  class_path: MIP
  init_args:
    invariant_learning: false

# MIP's backbone fed with prompts, on New York's bike rides.
extends: mip/nycbike1
model:
  class_path: MIP
  init_args:
    causal_graph: false
    invariant_learning: false

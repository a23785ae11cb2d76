# MIP's backbone alone, on New York's bike rides.
extends: mip/nycbike1
model:
  class_path: MIP
  init_args:
    prompts: false
    causal_graph: false
    invariant_learning: false

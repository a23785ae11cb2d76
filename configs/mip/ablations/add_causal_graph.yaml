# MIP's backbone with the causal graph, on New York's bike rides.
extends: mip/nycbike1
model:
  class_path: MIP
  init_args:
    prompts: false
    invariant_learning: false

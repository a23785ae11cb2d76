# MIP without its causal graph, on New York's bike rides.
extends: mip/nycbike1
model:
  class_path: MIP
  init_args:
    causal_graph: false

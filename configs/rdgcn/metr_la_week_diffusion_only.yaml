# RDGCN without its reaction term.
extends: rdgcn/metr_la_week
model:
  init_args:
    reaction: false

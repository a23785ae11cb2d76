# RDGCN without its diffusion term.
extends: rdgcn/metr_la_week
model:
  init_args:
    diffusion: false

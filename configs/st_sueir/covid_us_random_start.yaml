# ST-SuEIR on the AutoODE paper's three weeks, calibrated from random unknowns as in the paper.
extends: st_sueir/covid_us
model:
  class_path: STSuEIR
  init_args:
    random_start: true
    steps: 600
    step_size: 0.1

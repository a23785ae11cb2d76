# ST-SuEIR on the AutoODE paper's three weeks, calibrated from random unknowns as in the paper.
extends: st_sueir/covid_us
model:
  class_path: STSuEIR
  init_args:
    random_start: true
    # On forecasts in May and June, fewer steps leave it far from converged.
    steps: 10000

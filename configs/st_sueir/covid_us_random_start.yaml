# ST-SuEIR on the AutoODE paper's three weeks, calibrated from random unknowns as in the paper.
extends: st_sueir/covid_us
model:
  class_path: STSuEIR
  init_args:
    random_start: true
    # Chosen on forecasts in May and June 2020. A few hundred steps leave it far from converged.
    steps: 10000

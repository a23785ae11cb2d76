# ARIMA from 20 Los Angeles sensors to all 207: an hour in, an hour out.
extends: budgets/metr_la_week_subgraph
model:
  class_path: ARIMA

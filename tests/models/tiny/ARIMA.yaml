model:
  class_path: ARIMA
  init_args: {p: 1, q: 0, samples: 50}

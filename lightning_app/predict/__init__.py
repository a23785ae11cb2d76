"""A forecaster in use: the Predictor, its state and the daily job."""

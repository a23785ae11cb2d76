"""The machinery that every model shares: forecasts, stages, metrics, arguments and checkpoints."""

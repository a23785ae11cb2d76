"""The naive forecasts, and the models that the papers compare with."""

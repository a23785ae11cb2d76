"""`shiftcast serve`: a Predictor behind HTTP."""

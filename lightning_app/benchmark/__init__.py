"""`shiftcast benchmark`: a grid of runs, and the tables that compare them."""

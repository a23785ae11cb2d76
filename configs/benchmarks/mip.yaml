# The MIP paper's Table 1 on NYCBike1: rides that start in each cell, at the sixth hour ahead.
title: New York bike rides, 6 hours ahead
methods:
  MIP: mip/nycbike1
step: -1
domains: [test0, test1, test2, overall]
note: Hours without rides are not scored. The paper calls this channel In.
paper:
  MIP: {test0: 4.74, test1: 4.56, test2: 5.26, overall: 4.87}
quick:
  flags: {config: budgets/nycbike1}

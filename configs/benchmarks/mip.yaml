# The MIP paper's Table 1 on NYCBike1: rides that start (new) and end in each cell, at the sixth hour ahead.
title: MIP after 50 epochs
tasks:
  new: mip/nycbike1
  end: mip/nycbike1_end
methods:
  MIP: {model.calendar: day, model.node_features: 0}  # the authors' inputs
  MIP with more inputs: {}
step: -1
domains: [test0, test1, test2, overall]
paper:
  MIP: {
    new test0: 4.74, new test1: 4.56, new test2: 5.26, new overall: 4.87,
    end test0: 4.94, end test1: 4.66, end test2: 5.51, end overall: 5.03,
  }
views:
  rmse:
    metric: rmse
    domains: [overall]
    paper:
      MIP: {new: 8.16, end: 8.56}
quick:
  flags: {trainer.max_epochs: 2}

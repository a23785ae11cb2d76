# Hybrid on New York's new bike rides, six hours ahead, from spring and early summer to late summer.
extends: hybrid/default
data:
  dataset: nycbike1
  channels: [new]
  history: 24
  horizon: 6
trainer:
  max_epochs: 24
  max_steps: -1

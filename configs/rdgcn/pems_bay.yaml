# RDGCN from weekdays to the weekend on all of PEMS-BAY.
extends: rdgcn/metr_la_week
data:
  dataset: pems-bay
trainer:
  max_epochs: 30

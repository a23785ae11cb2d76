# RDGCN from weekdays to the weekend on all of METR-LA.
extends: rdgcn/metr_la_week
data:
  dataset: metr-la
trainer:
  max_epochs: 30

# RDGCN from weekdays to the weekend on a simulated road network. It needs no download.
extends: rdgcn/default
data:
  dataset: simulated-roads
  split: WeekdayWeekend
trainer:
  max_epochs: 60

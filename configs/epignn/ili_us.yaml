# EpiGNN from winter and summer to spring and fall, on flu in the US states.
extends: epignn/ili_japan
data:
  dataset: ili-us

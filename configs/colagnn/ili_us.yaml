# Cola-GNN from winter and summer to spring and fall, on flu in the US states.
extends: colagnn/ili_japan
data:
  dataset: ili-us

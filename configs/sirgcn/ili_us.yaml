# SIRGCN from winter and summer to spring and fall, on flu in the US states.
extends: sirgcn/ili_japan
model:
  class_path: SIRGCN
  init_args:
    recent_population: true  # a state's counts move by factors of 0.2 to 2.3 between training and validation
data:
  dataset: ili-us

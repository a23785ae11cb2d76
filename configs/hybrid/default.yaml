# The same as `--model Hybrid`, which `shiftcast fit` takes when no model is named.
model:
  class_path: Hybrid

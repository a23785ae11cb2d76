# The same as `--model DeepGraphONet`.
model:
  class_path: DeepGraphONet

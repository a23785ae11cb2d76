# The same as `--model DeepONet`.
model:
  class_path: DeepONet

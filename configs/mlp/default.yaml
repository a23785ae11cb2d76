# The same as `--model MLP`.
model:
  class_path: MLP

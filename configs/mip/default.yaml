# The same as `--model MIP`.
model:
  class_path: MIP

# The same as `--model SIRGCN`.
model:
  class_path: SIRGCN

# The same as `--model RDGCN`.
model:
  class_path: RDGCN

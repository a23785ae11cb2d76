# The same as `--model SuEIR`.
model:
  class_path: SuEIR

# The same as `--model STSuEIR`.
model:
  class_path: STSuEIR

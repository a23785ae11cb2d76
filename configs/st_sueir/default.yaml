# What `--model STSuEIR` starts from.
model:
  class_path: STSuEIR
data:
  history: 15  # two whole weeks of new cases: the reports have a weekly rhythm
  horizon: 7

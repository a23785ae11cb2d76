# What `--model SuEIR` starts from.
model:
  class_path: SuEIR
data:
  history: 15  # two whole weeks of new cases: the reports have a weekly rhythm
  horizon: 7

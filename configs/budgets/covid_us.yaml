# The equal budget of the learned baselines on the AutoODE paper's three weeks of COVID-19 reports. Add a --model.
data:
  dataset: covid-us
  split:
    class_path: Origins
    init_args:
      origins: ["2020-07-13", "2020-08-23", "2020-09-06"]
      validation_windows: 7
  history: 15  # two weeks of increments
  horizon: 7
  batch_size: 4
trainer:
  max_epochs: 15
  gradient_clip_val: 1

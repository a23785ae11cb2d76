# The default model through a simulated lockdown of a metro. It needs no download.
data:
  dataset: simulated-transit
  holidays: US
  history: 3  # short enough to fit between two weekends, so that the other splits work too
  split:
    class_path: DateRanges
    init_args:
      targets:
        calm: [2024-01-01, 2024-03-10]
        lockdown: [2024-03-11, 2024-05-05]
        recovery: [2024-05-06, 2024-09-30]
intervals: 0.9
trainer:
  max_steps: 500  # fewer than the default, to finish soon

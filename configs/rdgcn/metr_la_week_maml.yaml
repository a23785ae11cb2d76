# The paper's limited-data protocol: MAML, then training on 08:00 to 12:00 of the weekdays, scored by weekend hour.
# The paper takes 12 consecutive weekdays (`days: 12`); this week has 5.
extends: rdgcn/metr_la_week
data:
  split:
    class_path: WeekdayWeekend
    init_args:
      hours: [8, 12]
      by_hour: true
  require_last_input: true
model:
  init_args:
    learning_rate: 0.001
trainer:
  max_epochs: 400
  callbacks:
    - class_path: MAML

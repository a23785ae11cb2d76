# The black boxes' budget on a few hours of a few weekdays: 50 epochs, each validated. Give it after a model's preset.
extends: budgets/metr_la_week
trainer:
  max_epochs: 50
  limit_train_batches: null
  check_val_every_n_epoch: 1

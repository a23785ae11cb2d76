# The equal budget of the study: 2,000 updates, validated every 250. Add a --model, the data and a batch size.
trainer:
  max_steps: 2000
  max_epochs: -1
  val_check_interval: 250
  check_val_every_n_epoch: null
  gradient_clip_val: 5
patience: null

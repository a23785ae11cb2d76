# From 20 Los Angeles sensors to all 207: an hour in, an hour out, 10 epochs. Add a --model.
data:
  dataset: metr-la-week
  split:
    class_path: Subgraph
    init_args:
      # The first 20 of the published file, as in the paper.
      seen: [773869, 767541, 767542, 717447, 717446, 717445, 773062, 767620, 737529, 717816,
             765604, 767471, 716339, 773906, 765273, 716331, 771667, 716337, 769953, 769402]
  history: 12
  horizon: 12
  batch_size: 16
trainer:
  max_epochs: 10
  limit_train_batches: null
  callbacks:
    - class_path: Rollout

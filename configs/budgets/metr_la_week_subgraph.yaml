# From 20 Los Angeles sensors to all 207: an hour in, an hour out, 10 epochs. Add a --model.
data:
  dataset: metr-la-week
  split:
    class_path: Subgraph
    init_args:
      seen: 20  # around the best-linked sensor, since the paper's subgraph is connected
  undirected: true
  history: 12
  horizon: 12
  batch_size: 16
trainer:
  max_epochs: 10
  limit_train_batches: null
  callbacks:
    - class_path: Rollout

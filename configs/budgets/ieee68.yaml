# From six buses to 34 of a simulated power grid: 0.5 s in, 0.2 s out, 1,000 updates of 32 windows. Add a --model.
data:
  dataset: ieee68
  split:
    class_path: Subgraph
    init_args:
      seen: [15, 16, 17, 19, 21, 24]
      unseen: 34
  history: 50
  horizon: 20
  stride: 20
  batch_size: 32
trainer:
  max_epochs: 2
  limit_train_batches: 500
  callbacks:
    - class_path: Rollout

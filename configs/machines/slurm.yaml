# Add to any preset: two SLURM nodes of four GPUs. Match num_nodes and devices to the job.
extends: machines/gpus
trainer:
  num_nodes: 2
  devices: 4
  enable_progress_bar: false

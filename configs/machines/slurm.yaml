# Add to any preset: two SLURM nodes of four GPUs. machines/job suits a job of any size.
extends: machines/gpus
trainer:
  num_nodes: 2
  devices: 4
  enable_progress_bar: false

# Add to any preset: one GPU for each task of a SLURM or torchrun job, with bf16-mixed precision.
trainer:
  accelerator: gpu
  precision: bf16-mixed
  enable_progress_bar: false

# Add to any preset: every GPU of one machine, with bf16-mixed precision.
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
  precision: bf16-mixed

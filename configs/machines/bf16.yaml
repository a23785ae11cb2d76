# Add to any preset: bf16-mixed precision, for a recent GPU or a processor with bf16 instructions.
trainer:
  precision: bf16-mixed

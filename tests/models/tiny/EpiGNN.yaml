model:
  class_path: EpiGNN
  init_args: {filters: 4, attention_width: 4, layers: 1, autoregressive: 2}

model:
  class_path: AutoODE
  init_args: {steps: 3, substeps: 1}

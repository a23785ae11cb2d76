model:
  class_path: NeuralODE
  init_args: {width: 16, layers: 1, latent: 4}

# What `--model MIP` starts from: the authors' sizes, with the latent intervention.
model:
  class_path: MIP
trainer:
  callbacks:
    - class_path: LatentIntervention
      init_args:
        rate: 0.25

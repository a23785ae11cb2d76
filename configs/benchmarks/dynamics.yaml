# AutoODE and six networks on the AutoODE paper's seven simulated tasks of interpolation and extrapolation.
title: Simulated dynamical systems
metric: rmse
tasks:
  Sine: autoode/sine
  LV k: autoode/lotka_volterra_k
  LV p0: autoode/lotka_volterra_p0
  FHN c: autoode/fitzhugh_nagumo_c
  FHN x0: autoode/fitzhugh_nagumo_x0
  SEIR beta: autoode/seir_beta
  SEIR I0: autoode/seir_i0
methods:
  AutoODE: {}
  FC: fc/simulated
  Seq2Seq: seq2seq/simulated
  Transformer: transformer/simulated
  NeuralODE: neural_ode/simulated
  GCN: gcn/simulated
  GAT: gat/simulated
seeds: [0, 1, 2]
flags:
  monitor: false
  trainer.max_epochs: 1000
  trainer.check_val_every_n_epoch: 10
note: Each network trains for at most 20,000 updates. The paper's figures are from its own simulations and units.
quick:
  flags:
    monitor: false
    data.dataset.trajectories: 3000
  note: >-
    500 trajectories in each test set. Each network trains briefly on 1,750 trajectories.
    The paper's figures are from its own simulations and units.
paper:  # Tables 2 and 4
  AutoODE: {
    LV k interpolation: 0.057, LV k extrapolation: 0.054,
    LV p0 interpolation: 0.018, LV p0 extrapolation: 0.028,
    FHN c interpolation: 0.059, FHN c extrapolation: 0.058,
    FHN x0 interpolation: 0.066, FHN x0 extrapolation: 0.069,
    SEIR beta interpolation: 0.89, SEIR beta extrapolation: 0.91,
    SEIR I0 interpolation: 0.96, SEIR I0 extrapolation: 1.02,
  }
  FC: {
    Sine interpolation: 0.009, Sine extrapolation: 1.554,
    LV k interpolation: 0.078, LV k extrapolation: 0.227,
    LV p0 interpolation: 0.044, LV p0 extrapolation: 0.131,
    FHN c interpolation: 0.057, FHN c extrapolation: 0.402,
    FHN x0 interpolation: 0.057, FHN x0 extrapolation: 0.120,
    SEIR beta interpolation: 1.04, SEIR beta extrapolation: 3.20,
    SEIR I0 interpolation: 1.82, SEIR I0 extrapolation: 5.85,
  }
  Seq2Seq: {
    Sine interpolation: 0.012, Sine extrapolation: 1.242,
    LV k interpolation: 0.050, LV k extrapolation: 0.215,
    LV p0 interpolation: 0.028, LV p0 extrapolation: 0.119,
    FHN c interpolation: 0.093, FHN c extrapolation: 0.738,
    FHN x0 interpolation: 0.079, FHN x0 extrapolation: 0.152,
    SEIR beta interpolation: 1.12, SEIR beta extrapolation: 4.14,
    SEIR I0 interpolation: 2.58, SEIR I0 extrapolation: 7.89,
  }
  Transformer: {
    Sine interpolation: 0.016, Sine extrapolation: 1.088,
    LV k interpolation: 0.074, LV k extrapolation: 0.231,
    LV p0 interpolation: 0.067, LV p0 extrapolation: 0.142,
    FHN c interpolation: 0.102, FHN c extrapolation: 0.548,
    FHN x0 interpolation: 0.111, FHN x0 extrapolation: 0.208,
    SEIR beta interpolation: 1.09, SEIR beta extrapolation: 4.23,
    SEIR I0 interpolation: 2.01, SEIR I0 extrapolation: 6.13,
  }
  NeuralODE: {
    Sine interpolation: 0.012, Sine extrapolation: 1.214,
    LV k interpolation: 0.091, LV k extrapolation: 0.196,
    LV p0 interpolation: 0.050, LV p0 extrapolation: 0.127,
    FHN c interpolation: 0.163, FHN c extrapolation: 0.689,
    FHN x0 interpolation: 0.124, FHN x0 extrapolation: 0.371,
    SEIR beta interpolation: 1.25, SEIR beta extrapolation: 3.27,
    SEIR I0 interpolation: 2.01, SEIR I0 extrapolation: 5.82,
  }

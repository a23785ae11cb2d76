# The AutoODE paper's Table 1: confirmed COVID-19 cases a week ahead, on its three weeks.
title: Confirmed COVID-19 cases, 7 days ahead
methods:
  ST-SuEIR: st_sueir/covid_us
  first guess alone: {config: st_sueir/covid_us, model.calibration: false}
  without links: {config: st_sueir/covid_us, model.links: false}
  random start: {config: st_sueir/covid_us_random_start, seeds: [0]}  # a run takes many minutes
  SuEIR: sueir/covid_us
  FC: fc/covid_us
  Seq2Seq: seq2seq/covid_us
  Transformer: transformer/covid_us
  NeuralODE: neural_ode/covid_us
  GCN: gcn/covid_us
  GAT: gat/covid_us
seeds: [0, 1, 2]
channel: confirmed
naive: [Drift, DampedGrowth]
note: The reports were revised after the paper was written, so its figures rest on other data.
paper:
  ST-SuEIR: {"2020-07-13": 818, "2020-08-23": 514, "2020-09-06": 600}
  SuEIR: {"2020-07-13": 1746, "2020-08-23": 639, "2020-09-06": 888}
  GAT: {"2020-07-13": 4155, "2020-08-23": 1003, "2020-09-06": 1065}
  GCN: {"2020-07-13": 6843, "2020-08-23": 1066, "2020-09-06": 1605}
  NeuralODE: {"2020-07-13": 7283, "2020-08-23": 682, "2020-09-06": 858}
  Transformer: {"2020-07-13": 8225, "2020-08-23": 1282, "2020-09-06": 1301}
  Seq2Seq: {"2020-07-13": 5172, "2020-08-23": 781, "2020-09-06": 728}
  FC: {"2020-07-13": 8379, "2020-08-23": 559, "2020-09-06": 775}
views:
  means:
    title: The mean of the three weeks
    channel: [confirmed, recovered, deaths]
    mean: domains
    paper:
      ST-SuEIR: {confirmed: 644, recovered: 739, deaths: 63}
quick: {}

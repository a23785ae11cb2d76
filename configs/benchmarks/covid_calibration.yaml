# What each part of ST-SuEIR gives, on a forecast from every Monday. Settings are chosen on the earlier period alone.
title: ST-SuEIR's parts, confirmed cases
seeds: [0, 1, 2]
flags:
  data.split: DateRanges
  data.split.source: [["2020-04-12", "2020-05-03"]]
  data.split.targets: {May and June: ["2020-05-04", "2020-06-28"], July to October: ["2020-07-13", "2020-10-25"]}
  data.stride: 7
methods:
  ST-SuEIR: st_sueir/covid_us
  first guess alone: {config: st_sueir/covid_us, model.calibration: false}
  without links: {config: st_sueir/covid_us, model.links: false}
  revisions fitted: {config: st_sueir/covid_us, model.revision: null}
  random start: {config: st_sueir/covid_us_random_start, seeds: [0]}  # a run takes many minutes
  SuEIR: sueir/covid_us
channel: confirmed
naive: [Drift, DampedGrowth]
views:
  other_counts:
    title: ST-SuEIR's parts, the other counts
    channel: [recovered, deaths]
quick: {}

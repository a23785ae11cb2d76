# Hybrid's four presets and its untuned default in their target domains, at the last step of the horizon.
title: Hybrid on the papers' tasks
methods:
  Hybrid (preset): hybrid/{task}
  Hybrid (default): {}
tasks:
  metr_la_week: {data.dataset: metr-la-week, data.split: WeekdayWeekend}
  nycbike1: {data.dataset: nycbike1, data.channels: [new], data.history: 24, data.horizon: 6}
  ili_japan: {data.dataset: ili-japan, data.split: Seasons, data.history: 20}
  ili_us: {data.dataset: ili-us, data.split: Seasons, data.history: 20}
seeds: [0, 1, 2]
step: -1
domains: [weekend, overall, spring_fall]
quick:
  seeds: [0]

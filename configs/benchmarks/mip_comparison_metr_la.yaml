# MIP against its seven baselines on four months of Los Angeles traffic. For a GPU.
extends: benchmarks/mip_comparison
seeds: [0, 1, 2]
flags: {data.split: Chronological, tf32: true}
tasks:
  METR-LA: {preset: metr_la, data.dataset: metr-la}
quick:
  tasks:
    METR-LA: {preset: metr_la, data.dataset: metr-la-week}
  seeds: [0]
  flags: {data.split: Chronological, trainer.max_epochs: 1}

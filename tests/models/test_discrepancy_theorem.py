"""The RDGCN paper's Theorem 1, on a simulated system that meets its assumptions."""

import numpy as np
import pandas as pd
import torch
from torch import nn

from callbacks.evaluation.diagnostics import symmetry
from datamodules.splits.weekday_weekend import WeekdayWeekend
from models.forecaster import Forecaster
from models.rdgcn import RDGCN
from tests.support import data_module, tiny_series


class WholeHistory(Forecaster):
    """Linear in every node's whole history, so that it can represent F + G (Assumption 1)."""

    def build(self):
        self.layer = nn.Linear(self.info.history * self.info.num_nodes, self.info.num_nodes)

    def forward(self, batch):
        change = self.layer((batch.history - batch.history[:, -1:].mean(2, keepdim=True)).flatten(1))
        return batch.history[:, -1:] + change[:, None, :, None]


def simulate():
    """x(t+1) = F + G + noise. F diffuses along a ring. G echoes an old change at a far node, reversed at weekends."""
    series, rng = tiny_series(steps=288 * 7, nodes=5, frequency="5min"), np.random.default_rng(0)
    speed, sign = np.full((len(series), 5), 50.0), np.where(pd.DatetimeIndex(series.times).day_of_week >= 5, -1, 1)
    echo = np.zeros((len(series), 4))
    for t in range(7, len(series) - 1):
        ring = speed[:, :4]
        echo[t] = 0.3 * sign[t + 1] * np.roll(ring[t - 6] - ring[t - 7], 2)
        ring[t + 1] = ring[t] + 0.4 * (np.roll(ring[t], -1) - ring[t]) + echo[t] + rng.normal(size=4)
    series.values[..., 0] = speed
    return series, echo[sign > 0].ravel()


def source_and_weekend_errors(model, data):
    torch.manual_seed(0)
    model.attach(data)
    batch, optimizer = data.train_windows().sample(2000), torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        optimizer.zero_grad()
        model.losses(batch)["loss"].backward()
        optimizer.step()
        schedule.step()
    return [model.losses(data.domain_windows(name).sample(2000))["loss"].item() for name in ("source", "weekend")]


def test_a_history_based_model_fits_the_source_better_and_has_the_larger_discrepancy():
    series, echo = simulate()
    assert symmetry(echo)["asymmetry"] < 0.03  # Assumption 2
    data = data_module(series, split=WeekdayWeekend(), history=8)
    physics, agnostic = (source_and_weekend_errors(model, data) for model in (RDGCN(), WholeHistory()))
    assert agnostic[0] < physics[0]
    assert abs(agnostic[1] - agnostic[0]) > 3 * abs(physics[1] - physics[0])

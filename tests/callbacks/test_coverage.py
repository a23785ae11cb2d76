from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from callbacks.evaluation.scoreboard import Scoreboard
from models.baselines.naive import Persistence
from models.core.forecast import Forecast
from models.core.stages import Stage
from tests.support import data_module, plain_trainer, tiny_series

LEVELS = (0.1, 0.5, 0.9)


class StandardNormal(Stage):
    def apply(self, forecast, batch):
        quantiles = torch.special.ndtri(torch.tensor(LEVELS)).expand(*forecast.point.shape, -1)
        return Forecast(quantiles[..., 1], quantiles, LEVELS)


def scored(series, batch_size=64):
    board, data = Scoreboard(), data_module(series, history=2, horizon=2, batch_size=batch_size)
    plain_trainer(callbacks=[board, StandardNormal()]).test(Persistence(), data, verbose=False)
    return board.findings(), data.prepared.plan.domains["overall"]


def noise(frequency="1h"):
    series = tiny_series(steps=700, nodes=12, frequency=frequency)
    return replace(series, values=np.random.default_rng(0).normal(size=series.values.shape).astype(np.float32))


@pytest.mark.parametrize("batch_size", [7, 64])
def test_coverage_by_level_step_node_and_time_of_day_equals_a_whole_table_calculation(batch_size):
    series = noise()
    series.values[(series.times.hour >= 12) & (series.times.hour < 18)] *= 3
    series.values[:, 4] *= 50
    series.values[::5, 2] = np.nan
    table = pd.DataFrame(series.values[..., 0].copy(), series.times.rename("time"), pd.Index(series.nodes, name="node"))
    findings, origins = scored(series, batch_size)
    rows = pd.concat({step: table.iloc[origins + step].stack().dropna() for step in (1, 2)}, names=["step"])
    rows = rows.to_frame("value").reset_index()
    inside, found = rows.value.abs() < 1.2815516, findings.metrics["calibration"]["overall"]
    assert found["share_below"] == pytest.approx([(rows.value < z).mean() for z in (-1.2815516, 0, 1.2815516)])
    assert found["by_step"] == pytest.approx(inside.groupby(rows.step).mean().tolist())
    quarters, nodes = inside.groupby(rows.time.dt.hour // 6).mean(), inside.groupby(rows.node).mean()
    assert list(found["by_time_of_day"].values()) == pytest.approx(quarters.tolist())
    assert [found["by_node"][key] for key in ("min", "median")] == pytest.approx([nodes.min(), nodes.median()])
    assert [each["node"] for each in found["by_node"]["worst"]][:1] == ["n4"]
    assert len(found["by_node"]["worst"]) == 10
    assert f"{quarters[2]:.0%} of the values from 12:00 to 18:00 on overall." in " ".join(findings.warnings)


def test_true_quantiles_get_no_warning_and_daily_data_no_time_of_day():
    findings, _ = scored(noise("1D"))
    assert "by_time_of_day" not in findings.metrics["calibration"]["overall"]
    assert not [warning for warning in findings.warnings if "interval holds" in warning]

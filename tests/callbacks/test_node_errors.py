from pathlib import Path

import pandas as pd
import pytest
import torch

from models.forecaster import Forecaster
from tests.support import metrics_of, tiny_series, write_files


class FailsAtTheThirdNode(Forecaster):
    """The value a day earlier, which is hard to beat, but a fifth too high at one node."""

    def forward(self, batch):
        return batch.history[:, :1] * torch.tensor([1, 1, 1.2, 1, 1])[:, None]


def test_a_small_node_that_loses_badly_is_named_everywhere(shiftcast, tmp_path):
    series = tiny_series(steps=400)
    series.values[:, 2] /= 1000
    series.values[:, 4] = 0
    flags = [f"--model={__name__}.FailsAtTheThirdNode", "--data.history=24", "--pictures=false", "--run_dir=run"]
    printed = shiftcast("test", *write_files(tmp_path, series), *flags)
    metrics = metrics_of("run")
    losing = [each for each in metrics["losing_nodes"] if each["domain"] == "overall"]
    readings = pd.Series(series.values[:, 2, 0])
    assert [each["node"] for each in losing] == ["n2"]
    assert losing[0]["mae"] == pytest.approx((1.2 * readings.shift(24) - readings)[280:].abs().mean(), rel=1e-4)
    for text in (printed, " ".join(metrics["warnings"]), Path("run/report.html").read_text().replace("&#39;", "'")):
        assert "at 1 of 5 nodes on overall: 'n2'" in text

    nodes = pd.read_csv("run/tables/nodes_against_naive.csv").query("domain == 'overall'").set_index("node")
    assert nodes.mae.mean() == pytest.approx(metrics["domains"]["overall"]["mae"], rel=1e-4)
    assert nodes.naive_mae.mean() <= 1.0001 * min(each["overall"]["mae"] for each in metrics["baselines"].values())
    assert nodes.ratio["n4"] == 1


def test_a_naive_model_is_not_warned_of(shiftcast, tmp_path):
    shiftcast("test", "--model=Drift", "--pictures=false", "--run_dir=run", *write_files(tmp_path))
    assert metrics_of("run")["losing_nodes"] == metrics_of("run")["warnings"] == []

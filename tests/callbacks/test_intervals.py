import numpy as np
import pandas as pd
import pytest
import torch

from callbacks.intervals import Adaptation, conformal_quantile
from tests.support import metrics_of, tiny_series, write_files


def test_the_conformal_quantile_is_the_rank_that_the_guarantee_needs():
    scores = torch.tensor([*range(19, 0, -1), torch.nan])[:, None]
    assert [conformal_quantile(scores, level).item() for level in (0.5, 0.9, 0.99)] == [10, 18, 19]


def test_a_miss_widens_its_step_only_once_its_time_has_come():
    adaptation = Adaptation(torch.Size([3, 1, 1]), torch.device("cpu"))
    adaptation.factor(10)
    adaptation.record(torch.full((3, 1, 1), 0.9), torch.ones(3, 1, 1, dtype=torch.bool))
    widened = [(adaptation.factor(origin) > 1).flatten().tolist() for origin in (10, 11, 12, 50)]
    assert widened == [[False] * 3, [True, False, False], [True, True, False], [True] * 3]


def noisier_later():
    series, rng = tiny_series(steps=1500, nodes=20), np.random.default_rng(1)
    series.values[:] = 50 + rng.normal(size=series.values.shape) * np.linspace(0.5, 5, 20)[:, None]
    series.values[1050:] = 50 + 3 * (series.values[1050:] - 50)
    return series


def test_adapted_intervals_keep_their_coverage_under_a_shift_that_breaks_static_ones(shiftcast, tmp_path):
    flags = ["--model=Persistence", *write_files(tmp_path, noisier_later()), "--data.history=1", "--data.horizon=2"]
    shiftcast("fit", *flags, "--run_dir=plain")
    for size in (7, 64):  # the checkpoint was written without the flag
        shiftcast(
            "test",
            "--ckpt_path=plain/checkpoints/best.ckpt",
            "--intervals=0.9",
            f"--data.batch_size={size}",
            f"--run_dir={size}",
        )
    metrics = metrics_of("64")
    assert metrics["intervals"]["static"]["source"]["coverage"] == pytest.approx(0.9, abs=0.01)
    assert metrics["intervals"]["static"]["overall"]["coverage"] < 0.5
    assert metrics["domains"]["overall"]["coverage"] == pytest.approx(0.9, abs=0.02)
    assert metrics_of("7")["domains"]["overall"]["width"] == pytest.approx(metrics["domains"]["overall"]["width"])

    def backtest():
        shiftcast("predict", "--ckpt_path=plain/checkpoints/best.ckpt", "--intervals=0.9", "--backtest")
        return pd.read_csv("forecast.csv", parse_dates=["origin"])

    before, changed = backtest(), noisier_later()
    changed.values[800:] += 100
    write_files(tmp_path, changed)
    after, past = backtest(), before.origin < changed.times[800]
    pd.testing.assert_frame_equal(before[past], after[past])
    assert not before[~past].equals(after[~past])
    width = (before["q0.95"] - before["q0.05"])[past].groupby(before.node).mean()
    assert width["n19"] / width["n0"] == pytest.approx(10, rel=0.25)

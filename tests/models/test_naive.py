import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.splits.weekday_weekend import WeekdayWeekend
from models.baselines.naive import Drift, ExponentialSmoothing, LinearExtrapolation
from models.baselines.seasonal_median import SeasonalMedian
from tests.support import built, data_module, tiny_series


@pytest.mark.parametrize(("model", "history", "span"), [(Drift, 12, 7), (Drift, 3, 2), (LinearExtrapolation, 12, 1)])
def test_drift_continues_the_mean_change(model, history, span):
    model, batch = built(model(), history=history, horizon=2)
    rate = batch.history.diff(dim=1)[:, -span:].mean(1)
    torch.testing.assert_close(model(batch)[:, 1], batch.history[:, -1] + 2 * rate)


def test_exponential_smoothing_equals_pandas():
    model, batch = built(ExponentialSmoothing(0.3))
    expected = pd.DataFrame(batch.history[0, ..., 0].numpy()).ewm(alpha=0.3, adjust=False).mean().iloc[-1]
    assert model(batch)[0, 0, :, 0].tolist() == pytest.approx(expected.tolist(), rel=1e-5)


def test_exponential_smoothing_smooths_noise_and_follows_a_trend():
    noise, trend = tiny_series(), tiny_series()
    noise.values[:] = np.random.default_rng(0).normal(50, 1, noise.values.shape)
    trend.values[:] = np.arange(168)[:, None, None]
    alphas = [float(built(ExponentialSmoothing(), series)[0].info.statistics["alpha"]) for series in (noise, trend)]
    assert alphas[0] < 0.35
    assert alphas[1] == 1


@pytest.mark.parametrize(
    ("frequency", "steps", "split", "domain", "slot"),
    [
        ("1h", 24 * 42, None, "overall", lambda times: 24 * times.day_of_week + times.hour),
        ("1h", 24 * 21, WeekdayWeekend(), "weekend", lambda times: times.hour),
        ("MS", 120, None, "overall", lambda times: times.month),
    ],
)
def test_the_seasonal_median_equals_a_pandas_groupby(frequency, steps, split, domain, slot):
    series = tiny_series(steps, frequency=frequency, start="2024-01-01")
    data, model = data_module(series, split=split), SeasonalMedian()
    model.attach(data)
    train = data.prepared.plan.partition.train
    medians = pd.DataFrame(series.values[train, :, 0]).groupby(slot(series.times[train])).median()
    batch = data.domain_windows(domain).sample(40)
    assert np.allclose(model(batch)[:, 0, :, 0], medians.loc[slot(series.times[batch.origin.numpy() + 1])])

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from models.baselines.recurring import DampedGrowth, RollingMedian, SeasonalNaive
from tests.support import built, metrics_of, tiny_series


def test_the_rolling_median_and_the_last_cycle_match_pandas_with_a_history_of_one():
    series = tiny_series(steps=300, gaps=0.2)
    table = pd.DataFrame(series.values[..., 0])
    for model, cycles in ((RollingMedian(24, 4), 4), (SeasonalNaive(24), 1)):
        model, batch = built(model, series, windows=30, history=1, horizon=2)
        earlier = pd.concat([table.shift(24 * k) for k in range(1, cycles + 1)]).groupby(level=0).median().to_numpy()
        expected = earlier[batch.origin.numpy()[:, None] + [1, 2]]
        expected = np.where(np.isnan(expected), batch.history[..., 0], expected)
        np.testing.assert_allclose(model(batch)[..., 0], expected, rtol=1e-6)


def test_the_cycle_is_the_one_that_errs_least_in_training():
    daily, weekly = tiny_series(steps=1500), tiny_series(steps=1500)
    weekly.values[weekly.times.day_of_week >= 5] /= 3
    daily.values[:] += np.random.default_rng(0).normal(size=(1500, 1, 1)).cumsum(0)
    assert [int(built(SeasonalNaive(), each)[0].info.statistics["period"]) for each in (daily, weekly)] == [24, 168]


def test_damped_growth_follows_its_formula_with_a_history_of_one():
    series = tiny_series()
    model, batch = built(DampedGrowth(0.6, 0.88, 10), series, history=1, horizon=2)
    last, previous = (series.values[(batch.origin.numpy() - back).clip(0)] for back in (0, 1))
    growth = (last + 10) / (previous + 10)
    first = 0.88 * last * growth**0.6
    np.testing.assert_allclose(model(batch), np.stack([first, 0.88 * first * growth**0.36], 1), rtol=1e-5)


def test_damped_growth_finds_a_planted_damping_in_signed_readings():
    from scipy.signal import lfilter

    changes = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(400, 20, 1)), axis=0)
    series = replace(tiny_series(steps=400, nodes=20), values=changes.cumsum(0).astype(np.float32))
    model, batch = built(DampedGrowth(), series, windows=50)
    assert model.info.statistics["settings"][:2].tolist() == pytest.approx([0.8, 1])
    assert (model(batch) - batch.target).abs().mean() < 0.9


@pytest.mark.long
@pytest.mark.realdata
def test_the_published_rivals_scores(shiftcast):
    flags = ["--model=DampedGrowth", "--model.damping=0.6", "--model.factor=0.88", "--model.offset=10"]
    data = ["--data.dataset=ili-japan", "--data.split=Seasons", "--data.history=20"]
    shiftcast("fit", *flags, *data, "--pictures=false", "--run_dir=japan")
    assert metrics_of("japan")["domains"]["spring_fall"]["mae"] == pytest.approx(51.0, abs=0.05)
    data = ["--data.dataset=nycbike1", "--data.channels=new", "--data.horizon=6", "--data.history=1"]
    shiftcast("fit", "--model=RollingMedian", *data, "--pictures=false", "--monitor=false", "--run_dir=bike")
    assert metrics_of("bike")["domains"]["overall"]["by_step"][-1]["mae"] == pytest.approx(4.70, abs=0.02)

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from datamodules.splits.seasons import Seasons
from datamodules.time.trajectories import Trajectories
from datamodules.windows.needs import Needs
from datamodules.windows.season_totals import SeasonTotals
from tests.support import data_module, tiny_series


def weekly(gaps=0.0):
    return tiny_series(steps=200, frequency="7D", start="2015-10-05", gaps=gaps)


def totals(series, extra, **settings):
    data = data_module(series, history=1, **settings)
    data.meet(Needs([extra]))
    windows = data.train_windows()
    return windows.origins[::-1], windows.batch(windows.origins[::-1].copy()).extras


@pytest.mark.parametrize("month", [1, 8])
def test_totals_equal_a_grouped_cumulative_sum(month):
    series = weekly(gaps=0.1)
    origins, extras = totals(series, SeasonTotals(month, past_year=True))
    table = pd.DataFrame(series.values[..., 0], series.times)
    season = table.fillna(0).groupby((series.times - pd.DateOffset(months=month - 1)).year).cumsum()
    year = table.rolling(52, min_periods=1).mean().to_numpy() * 52 * (np.arange(200) >= 51)[:, None]
    np.testing.assert_allclose(extras["season_total"][..., 0], season.to_numpy()[origins], rtol=1e-5)
    np.testing.assert_allclose(extras["year_total"][..., 0], year[origins], rtol=1e-5)


def test_withheld_weeks_do_not_reach_training_totals():
    series, changed, split = weekly(), weekly(), Seasons(keep_history=False)
    changed.values[split.partition(series, None, 1).withheld] = 1e6
    before, after = (totals(each, SeasonTotals(past_year=True), split=split)[1] for each in (series, changed))
    for name in ("season_total", "year_total"):
        np.testing.assert_array_equal(before[name], after[name])


def test_each_trajectory_starts_its_own_total():
    series = replace(weekly(), trajectories=Trajectories(("a", "b"), np.array([0, 20])))
    origins, extras = totals(series, SeasonTotals(), split=Seasons())
    np.testing.assert_allclose(extras["season_total"][list(origins).index(35)], series.values[20:36].sum(0), rtol=1e-6)

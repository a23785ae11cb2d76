from dataclasses import replace

import numpy as np
import pytest
import torch

from datamodules.splits.weekday_weekend import WeekdayWeekend
from datamodules.windows.needs import Needs
from models.legacy.lagged_mean import LaggedMean
from tests.support import data_module, tiny_series


@pytest.mark.parametrize("alike_days", [False, True])
def test_the_mean_equals_a_plain_loop_over_what_training_may_read(alike_days):
    series, lags = tiny_series(steps=240, nodes=3, channels=2, gaps=0.2), [2, 24, 48, 96]
    data = data_module(series, split=WeekdayWeekend() if not alike_days else None, history=3, horizon=4)
    data.meet(Needs([LaggedMean("past", lags, 2, torch.log, alike_days)]))
    batch, withheld = data.train_windows().sample(12), data.prepared.plan.partition.withheld
    weekend = series.times.day_of_week >= 5
    for window, origin in enumerate(batch.origin.tolist()):
        for place, step in enumerate(range(origin - 1, origin + 5)):
            read = [step - lag for lag in lags if 0 <= step - lag <= origin and not withheld[step - lag]]
            read = [each for each in read if not alike_days or weekend[each] == weekend[step]]
            values = np.log(series.values[read])
            count = np.isfinite(values).sum(0)
            np.testing.assert_allclose(batch.extras["past_share"][window, place], count / 4)
            mean = np.nansum(values, 0) / np.maximum(count, 1)
            np.testing.assert_allclose(batch.extras["past"][window, place], mean, rtol=1e-5)


def test_nothing_after_the_origin_is_read_when_the_horizon_exceeds_a_lag():
    series = tiny_series()
    changed = replace(series, values=np.where(np.arange(168)[:, None, None] > 50, np.float32(-1), series.values))
    found = []
    for each in (series, changed):
        data = data_module(each, horizon=9)
        data.meet(Needs([LaggedMean("past", [1, 4], 3)]))
        found.append(data.train_windows().batch(np.array([50])).extras)
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert found[0]["past_share"][0, :, 0, 0].tolist() == [1] * 4 + [0.5] * 3 + [0] * 5

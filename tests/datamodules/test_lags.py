from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from datamodules.splits.weekday_weekend import WeekdayWeekend
from datamodules.windows.lags import Cycle, EarlierCycles, NearHolidays
from tests.support import data_module, tiny_series


def numbered(**shape):
    """Each reading is the number of its step."""
    series = tiny_series(nodes=2, **shape)
    series.values[:] = np.arange(len(series))[:, None, None]
    return series


def lag_times(series, cycle, origin, windows=None, **settings):
    """`[lag, step]`: the times that were read, or None."""
    windows = windows or data_module(series, **settings).domain_windows("overall")
    lagged = EarlierCycles("lags", [cycle]).bind(windows)(np.array([series.times.get_loc(origin)]))["lags"]
    values, known = (each[0, lagged.index[0], 0, 0].numpy() for each in (lagged.values, lagged.known))
    assert (lagged.times <= 0).all()
    assert not values[known == 0].any()
    return np.where(known, series.times.strftime("%m-%d %H").to_numpy()[values.astype(int)], None).tolist()


@pytest.mark.parametrize(
    ("cycle", "expected"),
    [
        (Cycle("period", 7, 2), [["05-25", "05-26", "05-27"], ["05-18", "05-19", "05-20"]]),
        (Cycle("period", 2, 2), [["05-30", "05-31", "05-30"], ["05-28", "05-29", "05-28"]]),
        (Cycle("kind of day", 1, 2), [["05-27", "05-27", "05-31"], ["05-26", "05-26", "05-30"]]),
        (Cycle("weekday", 7, 2), [["05-25", "05-26", "05-20"], ["05-18", "05-19", "05-13"]]),
    ],
)
def test_lags_of_a_saturday_sunday_and_monday_a_week_after_a_holiday(cycle, expected):
    found = lag_times(numbered(frequency="1D"), cycle, "2024-05-31", horizon=3, holidays="US")
    assert [[time[:5] for time in lag] for lag in found] == expected


def test_lags_follow_the_local_clock_across_its_change():
    series = numbered(steps=200)
    series = replace(series, times=pd.date_range("2024-03-03", periods=200, freq="1h", tz="America/Chicago"))
    assert lag_times(series, Cycle("time", 24, 2), "2024-03-10 07:00") == [["03-09 08"], ["03-08 08"]]


def test_what_is_withheld_missing_or_before_the_series_is_not_known():
    series = numbered(steps=400)
    series.values[series.times.get_loc("2024-01-05 13:00")] = np.nan
    windows = data_module(series, split=WeekdayWeekend()).train_windows()
    found = lag_times(series, Cycle("time", 24, 6), "2024-01-09 12:00", windows)
    assert found == [["01-08 13"], [None], [None], [None], ["01-04 13"], [None]]


def test_a_holiday_marks_the_days_beside_it_even_past_the_end_of_the_series():
    series = numbered(frequency="1D", steps=181)  # it ends on 2 July
    windows = data_module(series, holidays="US").domain_windows("overall")
    marks = NearHolidays().bind(windows)(np.array([180]))["near_holidays"]
    assert marks[0].tolist() == [[0, 0, 0], [0, 0, 1]]

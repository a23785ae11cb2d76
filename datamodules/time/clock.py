"""Times past the end of a series, and calendar features."""

from functools import cache

import numpy as np
import pandas as pd

from datamodules.time.days_off import DaysOff
from datamodules.time.timetable import timetable_of

TIME_OF_DAY, DAY_OF_WEEK, TIME_OF_YEAR, WEEKEND, HOLIDAY = range(5)
DAY = 86_400


def extend(times: pd.Index, frequency: str | float, steps: int) -> pd.Index:
    """The times followed by `steps` more."""
    if (timetable := timetable_of(frequency)) is not None:
        return times.append(timetable.times(timetable.ticks(times[-1:])[0] + np.arange(1, steps + 1), times))
    if isinstance(frequency, str) and times.tz is not None and frequency.endswith(("D", "MS", "ME")):
        # Where the clocks change at midnight, a day may begin at 01:00, or twice.
        last, before = ((times[-1] - pd.Timedelta(seconds=back)).tz_localize(None) for back in (0, 1))
        wall = pd.date_range(last.normalize() if before.day != last.day else last, periods=steps + 1, freq=frequency)[
            1:
        ]
        return times.append(wall.tz_localize(times.tz, ambiguous=np.ones(steps, bool), nonexistent="shift_forward"))
    if isinstance(frequency, str):
        return times.append(pd.date_range(times[-1], periods=steps + 1, freq=frequency)[1:])
    return times.append(pd.Index(times[-1] + frequency * np.arange(1, steps + 1)))


@cache
def step_seconds(frequency: str | float) -> float | None:
    """A step's length in seconds (on average, for months), or None where the times are not dates."""
    if not isinstance(frequency, str):
        return None
    if (timetable := timetable_of(frequency)) is not None:
        return timetable.step_seconds
    times = pd.date_range("2001-01-01", periods=49, freq=frequency)
    return float((times[-1] - times[0]).total_seconds() / 48)


def steps_in(seconds: float, frequency: str | float) -> float:
    """How many steps a day, a week or a year has, without closed times. It is 0 where there is no such cycle."""
    if (timetable := timetable_of(frequency)) is not None:
        return timetable.steps_in(seconds)
    return 0 if (step := step_seconds(frequency)) is None else seconds / step


def calendar_features(times: pd.Index) -> np.ndarray:
    """float32 `[time, 3]` in local time: time of day in [0, 1), day of week (Monday 0), time of year in [0, 1).

    All are 0 where the times are not dates.
    """
    if not isinstance(times, pd.DatetimeIndex):
        return np.zeros((len(times), 3), np.float32)
    local = times.tz_localize(None)
    time_of_day = (local - local.normalize()).total_seconds().to_numpy() / DAY
    time_of_year = (local.day_of_year.to_numpy() - 1 + time_of_day) / (365 + local.is_leap_year)
    return np.stack([time_of_day, local.day_of_week.to_numpy(), time_of_year], axis=1).astype(np.float32)


def full_calendar(times: pd.Index, frequency: str | float, days_off: DaysOff) -> np.ndarray:
    """float32 `[time, 5]`: `calendar_features`, then `WEEKEND` and `HOLIDAY`.

    `WEEKEND` is 1 on a weekend day, and 0 for steps longer than a day. `HOLIDAY` is the share of the step's days that
    are holidays. A step's days begin at its time, unless it is a month named by its last day.
    """
    marks = np.zeros((len(times), 2), np.float32)
    if isinstance(times, pd.DatetimeIndex) and (seconds := step_seconds(frequency)) is not None:
        days = times.tz_localize(None).normalize()
        if seconds <= DAY:
            marks[:, 0], marks[:, 1] = days_off.is_weekend(days), days_off.is_holiday(days)
        elif days_off.holidays is not None:
            marks[:, 1] = _holiday_share(days, str(frequency), days_off)
    return np.concatenate([calendar_features(times), marks], axis=1)


def _holiday_share(days: pd.DatetimeIndex, frequency: str, days_off: DaysOff) -> np.ndarray:
    if (timetable := timetable_of(frequency)) is not None:
        first, end = days, timetable.times(timetable.ticks(days)[0] + 1, days)
    else:
        step, day = pd.tseries.frequencies.to_offset(frequency), pd.Timedelta(days=1)
        first, end = (days - step + day, days + day) if frequency.endswith("ME") else (days, (days + step).normalize())
    every_day = pd.date_range(first.min(), end.max())
    before = np.append(0, days_off.is_holiday(every_day).cumsum())
    first, end = every_day.get_indexer(first), every_day.get_indexer(end)
    return (before[end] - before[first]) / (end - first)

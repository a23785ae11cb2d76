"""Times past the end of a series, and calendar features."""

import numpy as np
import pandas as pd

TIME_OF_DAY, DAY_OF_WEEK, TIME_OF_YEAR = range(3)


def extend(times: pd.Index, frequency: str | float, steps: int) -> pd.Index:
    """The times followed by `steps` more."""
    if isinstance(frequency, str):
        return times.append(pd.date_range(times[-1], periods=steps + 1, freq=frequency)[1:])
    return times.append(pd.Index(times[-1] + frequency * np.arange(1, steps + 1)))


def step_seconds(frequency: str | float) -> float | None:
    """A step's length in seconds (on average, for months), or None where the times are not dates."""
    if not isinstance(frequency, str):
        return None
    times = pd.date_range("2001-01-01", periods=49, freq=frequency)
    return float((times[-1] - times[0]).total_seconds() / 48)


def calendar_features(times: pd.Index) -> np.ndarray:
    """float32 `[time, 3]` in local time: time of day in [0, 1), day of week (Monday 0), time of year in [0, 1).

    All are 0 where the times are not dates.
    """
    if not isinstance(times, pd.DatetimeIndex):
        return np.zeros((len(times), 3), np.float32)
    local = times.tz_localize(None)
    time_of_day = (local - local.normalize()).total_seconds().to_numpy() / 86_400
    time_of_year = (local.day_of_year.to_numpy() - 1 + time_of_day) / (365 + local.is_leap_year)
    return np.stack([time_of_day, local.day_of_week.to_numpy(), time_of_year], axis=1).astype(np.float32)

"""What a user should know about the latest readings before acting on a forecast from them."""

import numpy as np
import pandas as pd

from datamodules.readers.source import flag
from datamodules.readings import Readings
from datamodules.series import Series
from datamodules.time.clock import DAY, extend, step_seconds
from datamodules.time.timetable import WEEK_MINUTES, find_timetable, minutes_since_a_monday

_OLD = 3  # steps. A shorter gap gets a note, not a warning.
_NAMED = 10
_MOST_STEPS = 20_000  # of a longer series, the latest are searched for closed times


def old_readings(series: Series, readings: Readings) -> tuple[list[str], list[str]]:
    """A note or a warning that names the nodes whose last reading is before the last step, oldest first."""
    first = int(series.run_start[-1])
    found = []
    for node, channel in np.argwhere(~readings.observed[-1]):
        if len(steps := np.flatnonzero(readings.observed[first:, node, channel])):
            found.append((len(series) - 1 - first - int(steps[-1]), node, channel))
    if not found:
        return [], []
    names = [
        f"{series.nodes[node]!r}{f' {series.channels[channel]}' * (len(series.channels) > 1)} "
        f"({age:,} step{'s' * (age > 1)} old, from {series.times[-1 - age]})"
        for age, node, channel in sorted(found, key=lambda each: -each[0])[:_NAMED]
    ]
    rest = f" and {len(found) - _NAMED:,} more" * (len(found) > _NAMED)
    sentence = (
        f"The last reading is old at {', '.join(names)}{rest}. Such forecasts are less sure, and get wider intervals."
    )
    return ([], [sentence]) if max(found)[0] >= _OLD else ([sentence], [])


def closed_times(series: Series, readings: Readings, horizon: int) -> list[str]:
    """A warning where a forecast is for a time of the week at which the series hardly ever has a reading."""
    if not series.dated or (step_seconds(series.frequency) or 0) > DAY or readings.observed.strides[0] == 0:
        return []
    times, is_open = series.times[-_MOST_STEPS:], np.asarray(readings.observed[-_MOST_STEPS:]).any((1, 2))
    if is_open.all():
        return []
    ahead = extend(times[-1:], series.frequency, horizon)[1:]
    slots, wanted = (minutes_since_a_monday(each.tz_localize(None)) % WEEK_MINUTES for each in (times, ahead))
    seen = pd.Series(is_open).groupby(slots).agg(["mean", "size"])
    closed = seen.index[(seen["size"] >= 3) & (seen["mean"] < 0.1 * is_open.mean())]
    if not len(idle := ahead[np.isin(wanted, closed)]):
        return []
    timetable = find_timetable(times[is_open & ~np.isin(slots, closed)])
    fix = f" To skip such times, fit with {flag('frequency', timetable.frequency)}." if timetable else ""
    return [
        f"{len(idle)} of the forecast's {horizon} steps, from {idle[0]}, are at times of the week that have hardly "
        f"ever had a reading.{fix}"
    ]

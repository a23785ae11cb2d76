"""How far back the first Hybrid looks for each cycle."""

import numpy as np

from datamodules.time.clock import DAY
from datamodules.windows.gather import Windows
from models.layers.cycles import dominant_period, repeats, training_span
from models.legacy.log_scale import LogScale

_CYCLES = {"day": (DAY, 14), "week": (7 * DAY, 4), "year": (365.25 * DAY, 4)}  # seconds, and how many lags
_UNDATED_LAGS = 4
_FEWEST, _PLENTY = 2, 10  # cycles in training: fewer are never used, and so many are used without a test
_LONGEST_YEAR = 366  # steps; finer data has better guides than last year


def find_lags(train: Windows, seconds: float | None, scale: LogScale) -> dict[str, list[int]]:
    """The lags of each usable cycle. None is shorter than the horizon.

    A cycle is usable if training spans many of them, or two at least and the changes over a horizon repeat with it.
    """
    if len(train) == 0:
        return {}
    span = training_span(train)
    if seconds is None:
        periods = {"period": (dominant_period(train, scale), _UNDATED_LAGS)}
    else:
        periods = {name: (length / seconds, count) for name, (length, count) in _CYCLES.items()}
    lags = {}
    for name, (period, count) in periods.items():
        if not 1.9 < period <= span / _FEWEST or (name == "year" and period > _LONGEST_YEAR):
            continue
        first = int(np.ceil((train.horizon - 0.5) / period))
        found = [lag for k in range(first, first + count) if (lag := round(k * period)) < span]
        if found and (span >= _PLENTY * period or repeats(train, round(period), scale)):
            lags[name] = found
    return lags

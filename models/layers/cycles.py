"""Which cycles the training data shows, and how far back to look for each."""

import numpy as np
import torch
from torch import Tensor

from datamodules.windows import Windows
from models.layers.log_scale import LogScale, squash

_DAY = 86_400
_CYCLES = {"day": (_DAY, 14), "week": (7 * _DAY, 4), "year": (365.25 * _DAY, 4)}  # seconds, and how many lags
_UNDATED_LAGS = 4
_FEWEST, _PLENTY = 2, 10  # cycles in training: fewer are never used, and so many are used without a test
_LEAST_CORRELATION = 0.08  # of changes, which are mostly noise
_LEAST_PEAK = 0.2  # of the autocorrelation of readings
_LONGEST_YEAR = 366  # steps; finer data has better guides than last year
_SAMPLE_VALUES = 1_000_000


def training_pairs(train: Windows, ahead: int = 1, lag: int = 0) -> tuple[Tensor, Tensor]:
    """Readings `[pair, node, channel]` at evenly spread training steps, less `lag`, and those `ahead` steps later.

    Both are NaN unless both were observed at training steps, so a target domain that a history may read plays no part.
    """
    steps = train.origins + 1
    most = max(32, _SAMPLE_VALUES // (len(train.nodes) * len(train.channels)))
    starts = steps[np.linspace(0, len(steps) - 1, min(most, len(steps))).astype(int)]
    offsets = np.array([0, ahead]) - lag
    values, observed = train.read(starts, offsets)
    inside = torch.from_numpy(np.isin(starts[:, None] + offsets, steps).all(1))
    values = values.where((observed.all(1) & inside[:, None, None])[:, None], torch.nan)
    return values[:, 0], values[:, 1]


def find_lags(train: Windows, seconds: float | None, scale: LogScale) -> dict[str, list[int]]:
    """The lags of each usable cycle. None is shorter than the horizon.

    A cycle is usable if training spans many of them, or two at least and the changes over a horizon repeat with it.
    """
    if len(train) == 0:
        return {}
    span = int(np.ptp(train.origins - train.run_start[train.origins])) + train.history + train.horizon
    if seconds is None:
        periods = {"period": (_dominant_period(train, scale), _UNDATED_LAGS)}
    else:
        periods = {name: (length / seconds, count) for name, (length, count) in _CYCLES.items()}
    lags = {}
    for name, (period, count) in periods.items():
        if not 1.9 < period <= span / _FEWEST or (name == "year" and period > _LONGEST_YEAR):
            continue
        first = int(np.ceil((train.horizon - 0.5) / period))
        found = [lag for k in range(first, first + count) if (lag := round(k * period)) < span]
        if found and (span >= _PLENTY * period or _repetition(train, round(period), scale) >= _LEAST_CORRELATION):
            lags[name] = found
    return lags


def _repetition(train: Windows, period: int, scale: LogScale) -> float:
    """The correlation of changes with those a period earlier, in the channel where it is highest."""
    ahead = max(1, min(train.horizon, period // 4))
    pairs = (training_pairs(train, ahead, lag) for lag in (0, period))
    now, then = (squash(scale(after) - scale(before)).flatten(0, 1) for before, after in pairs)
    both = (now + then).isfinite()
    now, then = now.where(both, 0), then.where(both, 0)
    now, then = ((x - x.sum(0) / both.sum(0)) * both for x in (now, then))
    return float(torch.cosine_similarity(now, then, dim=0, eps=1e-12).nan_to_num().max())


def _dominant_period(train: Windows, scale: LogScale) -> float:
    """The lag of the highest autocorrelation after the first negative one, or 0 where there is no clear peak."""
    steps, values = train.observations(_SAMPLE_VALUES)
    z = scale(values).flatten(1)
    series = z.new_zeros(int(steps[-1] - steps[0]) + 1, z.shape[1])
    series[steps - steps[0]] = (z - z.nanmean(0)).nan_to_num()
    power = torch.fft.rfft(series, 2 * len(series), dim=0).abs().square().sum(1)
    covariance = torch.fft.irfft(power)[: len(series) // _FEWEST + 1]
    correlation = (covariance / covariance[0]).where((covariance < 0).cumsum(0) > 0, 0)
    return float(correlation.argmax()) if correlation.max() >= _LEAST_PEAK else 0.0

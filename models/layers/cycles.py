"""Which cycles the training data shows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from datamodules.time.clock import DAY, steps_in
from datamodules.windows.gather import Windows
from models.layers.log_scale import squash

Transform = Callable[[Tensor], Tensor]  # from readings to a scale on which a typical change is about 1

_FEWEST, _PLENTY = 2, 10  # cycles in training: fewer are never used, and so many are used without a test
_LEAST_CORRELATION = 0.08  # of changes, which are mostly noise
# A model would learn the accidents of fewer years, unless they are so alike that last year's change beats no change.
_PLENTY_YEARS, _STRONG = 8, 0.5
_LEAST_PEAK = 0.2  # of the autocorrelation of readings
_LONGEST = {"day": DAY, "week": 7 * DAY, "year": 366}  # steps; finer data has better guides than last year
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


def training_span(train: Windows) -> int:
    """How many steps lie between the first and the last that training reads, within one trajectory."""
    return int(np.ptp(train.origins - train.run_start[train.origins])) + train.history + train.horizon


def find_periods(train: Windows, scale: Transform) -> dict[str, float]:
    """The length in steps of each cycle in use: "day", "week", "year", or "period" where the times are not dates.

    Training must span two cycles. Changes must also repeat with the cycle, unless training spans many years, or many
    days of finer steps. A year is used where neither a day nor a week is, since those follow a shift sooner.
    """
    if len(train) == 0:
        return {}
    span = training_span(train)
    dated = isinstance(train.frequency, str)
    lengths = calendar_periods(train.frequency) if dated else {"period": dominant_period(train, scale)}
    periods = {name: length for name, length in lengths.items() if 1.9 < length <= span / _FEWEST}
    year, many = periods.pop("year", None), _PLENTY if "day" in periods else np.inf
    periods = {name: p for name, p in periods.items() if span >= many * p or repeats(train, round(p), scale)}
    if not periods and year and (span >= _PLENTY_YEARS * year or repeats(train, round(year), scale, _STRONG)):
        return {"year": year}
    return periods


def calendar_periods(frequency: str | float) -> dict[str, float]:
    """The cycles that steps of this frequency can show, shortest first. Numeric times show none."""
    periods = {name: steps_in(days * DAY, frequency) for name, days in (("day", 1), ("week", 7), ("year", 365.25))}
    return {name: length for name, length in periods.items() if 1.9 < length <= _LONGEST[name]}


def repeats(train: Windows, period: int, scale: Transform, least: float = _LEAST_CORRELATION) -> bool:
    """Whether changes correlate with those a period earlier, in any channel."""
    ahead = max(1, min(train.horizon, period // 4))
    pairs = (training_pairs(train, ahead, lag) for lag in (0, period))
    now, then = (squash(scale(after) - scale(before)).flatten(0, 1) for before, after in pairs)
    both = (now + then).isfinite()
    now, then = now.where(both, 0), then.where(both, 0)
    now, then = ((x - x.sum(0) / both.sum(0)) * both for x in (now, then))
    return float(torch.cosine_similarity(now, then, dim=0, eps=1e-12).nan_to_num().max()) >= least


def dominant_period(train: Windows, scale: Transform) -> float:
    """The lag of the highest autocorrelation after the first negative one, or 0 where there is no clear peak."""
    steps, values = train.observations(_SAMPLE_VALUES)
    z = scale(values).flatten(1)
    series = z.new_zeros(int(steps[-1] - steps[0]) + 1, z.shape[1])
    series[steps - steps[0]] = (z - z.nanmean(0)).nan_to_num()
    power = torch.fft.rfft(series, 2 * len(series), dim=0).abs().square().sum(1)
    covariance = torch.fft.irfft(power)[: len(series) // _FEWEST + 1]
    correlation = (covariance / covariance[0]).where((covariance < 0).cumsum(0) > 0, 0)
    return float(correlation.argmax()) if correlation.max() >= _LEAST_PEAK else 0.0

"""Wild values of a covariate, such as a slipped decimal point: kept out of its statistics, and bounded as inputs.

A heavy tail is not wild. Rain's records lie close to one another beside its whole range, however many standard
deviations they are from its mean. So a value is wild by the gap between it and the rest.
"""

from collections.abc import Iterable

import numpy as np

from datamodules.covariates.covariate import CovariateInfo

_GAP = 3.0  # times the range of the other values
_MARGIN = 0.25  # of the range, by which a wild value is left beyond it
_FEW, _WILD_SHARE, _RECURRING_SHARE = 3, 0.02, 0.001
_MOST_EVENTS_WILD = 0.2  # of the values that differ from the median, since a rare event is no error
_TAIL = 5000

Range = tuple[float, float]


def ranges(blocks: Iterable[np.ndarray]) -> tuple[Range, Range] | None:
    """The range of values `[step, node]` without the wild ones, and the bounds for inputs. None if they never change.

    Spikes that recur may be real, so the bounds take them in.
    """
    tails, count = np.zeros(0), 0
    for values in blocks:
        # A run counts once, since a daily value fills 24 hourly steps.
        fresh = values[~np.isnan(values) & (np.diff(values, axis=0, prepend=np.nan) != 0)]
        tails, count = np.sort(np.append(tails, fresh)), count + len(fresh)
        tails = np.delete(tails, np.s_[_TAIL:-_TAIL])
    if not count or tails[0] == tails[-1]:
        return None
    most = int(min(max(_FEW, _WILD_SHARE * count), _MOST_EVENTS_WILD * np.count_nonzero(tails != np.median(tails))))
    above, below = _beyond_gap(tails, most), _beyond_gap(-tails[::-1], most)
    usual = float(tails[below]), float(tails[-1 - above])
    low, high = usual if above + below <= max(_FEW, _RECURRING_SHARE * count) else (float(tails[0]), float(tails[-1]))
    return usual, (low - _MARGIN * (high - low), high + _MARGIN * (high - low))


def _beyond_gap(ascending: np.ndarray, most: int) -> int:
    """How many of the highest values, `most` at most, lie beyond a wide gap."""
    top = ascending[::-1][: most + 1]
    rest = top[1:] - ascending[most]  # without the lowest, which may be wild too
    return int(np.flatnonzero((rest > 0) & (top[:-1] - top[1:] > _GAP * rest)).max(initial=-1)) + 1


def far_out(values: np.ndarray, info: CovariateInfo) -> np.ndarray:
    """How far values lie beyond the gap that makes them wild. It is 0 for the others, and for gaps."""
    low, high = info.usual
    return np.fmax(np.maximum(low - values, values - high) - _GAP * (high - low), 0)


def bounded(values: np.ndarray, info: CovariateInfo | None, history: int) -> np.ndarray:
    """Windows `[origin, time, node]`, of which the first `history` steps have passed, with wild values cut back.

    A lasting shift is no wild value, so the bounds reach at least half the usual range from the history's median.
    """
    if info is None or not info.bounds:
        return values
    low, high = info.bounds
    origin, node = np.nonzero((far_out(values, info) > 0).any(1))
    if not len(origin):
        return values
    values, windows = values.copy(), values[origin, :, node]
    past = np.sort(windows[:, :history])  # gaps go last
    known = (~np.isnan(past)).sum(1, keepdims=True)
    # Of two middle values, each bound takes the one further from it. A lone value cannot vouch for itself.
    lower, upper = (np.take_along_axis(past, each // 2, 1) for each in ((known - 1).clip(0), known))
    half = np.where(known > 1, (info.usual[1] - info.usual[0]) / 2, np.nan)
    cut = windows.clip(np.fmin(low, upper - half), np.fmax(high, lower + half))
    values[origin, :, node] = np.where(far_out(windows, info) > 0, cut, windows)
    return values

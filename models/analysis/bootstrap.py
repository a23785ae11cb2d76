"""Whether a difference in MAE exceeds noise: a circular block bootstrap over time (Politis and Romano, 1992)."""

from dataclasses import dataclass

import numpy as np

_FEWEST_BLOCKS, _DRAWS = 5, 1000


@dataclass(frozen=True)
class Difference:
    """One forecaster's MAE less another's, with a 95% interval where there are windows enough for one."""

    value: float
    low: float | None = None
    high: float | None = None

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None:
            return "too few windows"
        return "better" if self.high < 0 else "worse" if self.low > 0 else "within noise"


def mae_difference(excess: np.ndarray, count: np.ndarray, horizon: int) -> Difference:
    """From each window's summed difference of absolute errors and its number of values, in time order.

    Neighbouring windows have related errors, so they are drawn in blocks: of sqrt(n) windows, and a horizon at least.
    """
    size, value = len(count), float(excess.sum() / count.sum())
    length = max(horizon, round(size**0.5))
    if size < _FEWEST_BLOCKS * length:
        return Difference(value)
    totals = np.pad(np.stack([excess, count]), ((0, 0), (0, length)), "wrap").cumsum(1)
    block_sums = totals[:, length:] - totals[:, :-length]
    above, below = block_sums[:, np.random.default_rng(0).integers(size, size=(_DRAWS, round(size / length)))].sum(-1)
    low, high = np.quantile(above / np.maximum(below, 1), [0.025, 0.975])
    return Difference(value, float(low), float(high))

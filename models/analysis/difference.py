"""Whether a difference in MAE exceeds the noise of the seeds and of the period that was scored.

The variance of the difference has three parts: one from the seeds of each method, and one from the windows. Each has
few degrees of freedom, so the interval is Student's, as in Welch's test. A bootstrap over 2 or 3 seeds is too narrow.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

LEVEL = 0.05
_FEWEST_WINDOWS, _FEWEST_HORIZONS = 10, 5
_MOST_COSINES = 8  # more would gain little power, and would miss noise that lasts for weeks
_SPANS_PER_COSINE, _FEWEST_SPANS = 4, 2  # a span is the number of windows over which errors stay related


@dataclass(frozen=True)
class Difference:
    """One forecaster's MAE less another's, with an interval where there are windows enough for one."""

    value: float
    low: float | None = None
    high: float | None = None

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None:
            return "too few windows"
        return "better" if self.high < 0 else "worse" if self.low > 0 else "within noise"


def shortfall(name: str, baseline: str, own: float, naive: float, difference: Difference) -> str:
    """A sentence on a model whose MAE is above a naive baseline's. It "loses" only where that exceeds noise."""
    scores = f"the naive {baseline}: MAE {own:.5g} against {naive:.5g}"
    if difference.verdict == "worse":
        return f"{name} loses to {scores}."
    caveat = "on too few windows to tell that from noise" if difference.low is None else "a gap that is within noise"
    return f"{name} does not beat {scores}, {caveat}."


def windows_per_horizon(origins: np.ndarray, horizon: int) -> float:
    """How many neighbouring windows share a target step."""
    return max(1.0, horizon / max(1.0, float(np.median(np.diff(origins))))) if len(origins) > 1 else 1.0


def mae_difference(
    errors: np.ndarray, rival: np.ndarray, count: np.ndarray, overlap: float = 1, level: float = LEVEL
) -> Difference:
    """The first method's MAE less its rival's, each as a mean over its seeds.

    Args:
        errors: `[seed, window]`, each window's sum of absolute errors, in time order. A method with one row, or
            `[window]`, is taken as fixed: the result is about that one forecaster, and not about its training.
        rival: The same for the other method. Its seeds count as independent of the first's.
        count: `[window]`, how many values each window has.
        overlap: The `windows_per_horizon`.
        level: How often equal methods may get a verdict.
    """
    scored = count > 0
    weight = count[scored] / count.sum()
    sides = [np.atleast_2d(each)[:, scored].astype(float) / count.sum() for each in (errors, rival)]
    gaps = sides[0].mean(0) - sides[1].mean(0)
    value = float(gaps.sum())
    noise = gaps - value * weight  # the MAE is a ratio of sums, and this is its linearisation
    if not (cosines := _cosines(noise, overlap)):
        return Difference(value)
    parts, of_windows = [], _variance_of_sum(noise, cosines)
    for side in (side for side in sides if len(side) > 1):
        seeds, deviations = len(side), side - side.mean(0)
        by_seed = deviations.sum(1)
        parts.append((by_seed @ by_seed / (seeds - 1) / seeds, seeds - 1))
        # What a seed does in single windows is in both parts, and must count once.
        of_windows -= _variance_of_sum(deviations - by_seed[:, None] * weight, cosines) / (seeds - 1) / seeds
    variances, freedoms = np.array([*parts, (max(of_windows, 0), cosines)]).T
    margin = _margin(variances, freedoms, level)
    margin = max(margin, 1e-6 * float(sides[0].mean(0).sum()))  # the rounding of float32 is no difference
    return Difference(value, value - margin, value + margin)


def _cosines(noise: np.ndarray, overlap: float) -> int:
    """How many of the slowest cosines are slower than the noise's own memory, which an AR(1) fit gives. 0 if none."""
    size = len(noise)
    if size < max(_FEWEST_WINDOWS, _FEWEST_HORIZONS * overlap):
        return 0
    correlation = noise[1:] @ noise[:-1] / (noise @ noise or 1)
    correlation += (1 + 3 * correlation) / size  # the estimate's bias
    spans = size * min(1 / overlap, (1 - correlation) / (1 + max(correlation, 0)))
    return int(np.clip(spans // _SPANS_PER_COSINE, 1, _MOST_COSINES)) if spans >= _FEWEST_SPANS else 0


def _variance_of_sum(noise: np.ndarray, cosines: int) -> float:
    """The equal-weighted cosine estimate for a sum over related windows, added up over any rows."""
    return float(np.square(fft.dct(noise, norm="ortho")[..., 1 : cosines + 1]).sum() * noise.shape[-1] / cosines)


def _margin(variances: np.ndarray, freedoms: np.ndarray, level: float) -> float:
    """Half the interval's width, from independent parts of the variance and their degrees of freedom."""
    if not variances.any():
        return 0.0
    # Two seeds often agree by chance. Satterthwaite's formula would then ignore them, so it gets upper quartiles.
    bounds = variances * freedoms / special.chdtri(freedoms, 0.75)
    freedom = 1 / (np.square(bounds / bounds.sum()) / freedoms).sum()
    return float(special.stdtrit(freedom, 1 - level / 2) * np.sqrt(variances.sum()))

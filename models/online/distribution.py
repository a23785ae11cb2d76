"""A forecast distribution as a quantile function: its values at a few levels, and straight lines between them.

The lines are straight in the logit of the level, and the outermost go on, so both tails are exponential. The function
may pass a bound of the readings. What lies beyond is then a point mass on that bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from datamodules.machine.devices import constant

KNOTS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
LOGISTIC_DEVIATION = 1.81  # the standard deviation of the distribution whose quantiles are the levels' logits
MEDIAN = KNOTS.index(0.5)
_MEAN_EDGES = expit(np.linspace(-8, 8, 65)[1:-1])  # between the stretches of levels that the mean is summed over


@dataclass(frozen=True, eq=False)
class Support:
    """The values that readings can take. Each broadcasts against the forecast, and `whole` is True for counts."""

    floor: Tensor
    ceiling: Tensor
    whole: Tensor

    @classmethod
    def of(cls, packed: Tensor) -> "Support":
        return cls(packed[..., 0], packed[..., 1], packed[..., 2] > 0)

    def packed(self) -> Tensor:
        """As one tensor, with a last axis of 3."""
        return torch.stack(torch.broadcast_tensors(self.floor, self.ceiling, self.whole.to(self.floor.dtype)), -1)

    def nearest(self, values: Tensor) -> Tensor:
        """The possible readings that are nearest to some values `[..., level]`."""
        values = values.clamp(self.floor[..., None], self.ceiling[..., None])
        return values.round().where(self.whole[..., None], values)


def quantiles(knots: Tensor, levels: Sequence[float], known: Sequence[float] = KNOTS) -> Tensor:
    """The quantiles `[..., level]` of a distribution with the ascending values `[..., knot]` at the `known` levels."""
    below, share = _segments(tuple(levels), tuple(known))
    index = constant(below, knots).long()
    return torch.lerp(knots[..., index], knots[..., index + 1], constant(share, knots))


@lru_cache(16)
def _segments(levels: tuple[float, ...], known: tuple[float, ...]) -> tuple[list[int], list[float]]:
    at, ends = logit(levels), logit(known)
    below = (np.searchsorted(ends, at, "right") - 1).clip(0, len(known) - 2)
    return below.tolist(), ((at - ends[below]) / np.diff(ends)[below]).tolist()


def mean(knots: Tensor, support: Support, known: Sequence[float] = KNOTS) -> Tensor:
    """The integral of the quantile function over all levels."""
    edges = np.concatenate([[0], _MEAN_EDGES, [1]])
    levels, widths, total = (edges[1:] + edges[:-1]) / 2, np.diff(edges), torch.zeros_like(knots[..., 0])
    for part in np.split(np.arange(len(levels)), 8):  # a few levels at a time, for a large graph's sake
        values = support.nearest(quantiles(knots, levels[part].tolist(), known))
        total += values @ constant(widths[part].tolist(), knots)
    return total


def values_at(knots: Tensor, logits: Tensor, known: Sequence[float] = KNOTS) -> Tensor:
    """The quantiles at each distribution's own levels, which are given as logits `[..., any]`."""
    ends = constant(logit(known).tolist(), knots)
    slopes = knots.diff() / ends.diff()
    below = torch.bucketize(logits, ends[1:-1])
    return torch.addcmul((knots[..., :-1] - slopes * ends[:-1]).gather(-1, below), slopes.gather(-1, below), logits)


def level_of(knots: Tensor, values: Tensor, known: Sequence[float] = KNOTS) -> Tensor:
    """The inverse of the quantile function: the chance of each value `[...]` or less, with no regard to bounds."""
    ends, values = constant(logit(known).tolist(), knots), values[..., None]
    below = (knots[..., 1:-1] <= values).sum(-1, keepdim=True)
    low, high = knots.gather(-1, below), knots.gather(-1, below + 1)
    share = (
        ((values - low) / (high - low)).nan_to_num(torch.inf, torch.inf, -torch.inf).where(values == values, torch.nan)
    )
    return torch.addcmul(ends[below], ends.diff()[below], share)[..., 0].sigmoid()


def chance_above(knots: Tensor, support: Support, threshold: Tensor, known: Sequence[float] = KNOTS) -> Tensor:
    """The chance of a reading above a threshold. It is NaN where that is."""
    chance = 1 - level_of(
        knots, (threshold.floor() + 0.5).where(support.whole, threshold).expand(knots.shape[:-1]), known
    )
    return chance.masked_fill(threshold < support.floor, 1).masked_fill(threshold >= support.ceiling, 0)

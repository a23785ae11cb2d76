"""Where each value falls among its forecast's quantiles, with ties shared out.

This is the non-randomised probability integral transform (PIT) of Czado, Gneiting and Held (2009), as far as quantiles
tell it. A value that equals some of its quantiles is spread evenly over the levels that those stand for.
"""

from bisect import bisect
from itertools import pairwise

import torch
from torch import Tensor

from models.core.forecast import Forecast


class Pit:
    """The transform of a batch's values, on the device and in the type of `weight`.

    Args:
        forecast: It has quantiles. Its point forecast stands for the median, if they have none and lie about it.
        target: `[batch, step, node, channel]`.
        weight: The same shape: 1 where a value counts, else 0.
    """

    def __init__(self, forecast: Forecast, target: Tensor, weight: Tensor) -> None:
        assert forecast.quantiles is not None
        quantiles, levels = list(forecast.quantiles.unbind(-1)), list(forecast.levels)
        if 0.5 not in levels and 0 < (middle := bisect(levels, 0.5)) < len(levels):
            quantiles.insert(middle, forecast.point.clamp(quantiles[middle - 1], quantiles[middle]))
            levels.insert(middle, 0.5)
        counter = torch.uint8 if len(levels) < 256 else torch.int32  # bytes are added several times faster
        under, reached = torch.zeros(2, *target.shape, dtype=counter, device=target.device)
        for quantile in quantiles:
            under += (quantile < target).view(torch.uint8)
            reached += (quantile <= target).view(torch.uint8)
        self.weight, self.levels = weight, weight.new_tensor(levels)
        self.given = [index for index, level in enumerate(levels) if level in forecast.levels]
        self.under, self.reached = under.to(weight.device), reached.to(weight.device)

        # A run of equal quantiles is a point mass, such as a floor, and takes in a tail beside it. A lone tie at an
        # outermost level is more often one whole number of many, so it reaches no further outwards than inwards.
        inner = [(lower + upper) / 2 for lower, upper in pairwise(levels)]
        first, last = (2 * levels[0] - inner[0], 2 * levels[-1] - inner[-1]) if inner else (0, 1)
        edges = weight.new_tensor([[max(first, 0), *inner, min(last, 1)], [0, *inner, 1]])
        self.tied = ((self.reached > self.under) & weight.bool()).flatten().nonzero()[:, 0]
        self.first, self.end = self.under.take(self.tied).long(), self.reached.take(self.tied).long()
        run = (self.end - self.first > 1).long()
        self.low, self.high = edges[run, self.first], edges[run, self.end]

    def between_the_ends(self) -> Tensor:
        """Whether each value lies in the outermost interval, ends included. It is 0 where the value does not count."""
        return ((self.reached > 0) & (self.under < len(self.levels))) * self.weight

    def inside(self) -> Tensor:
        """The share of each value's transform that lies between the outermost levels."""
        shared = self.high.clamp(max=self.levels[-1]) - self.low.clamp(min=self.levels[0])
        inside = self.between_the_ends().contiguous()
        inside.view(-1)[self.tied] = shared / (self.high - self.low)
        return inside

    def below(self) -> Tensor:
        """`[batch, level]`: how many of each window's values lie below each of the forecast's quantiles."""
        size, slots = len(self.weight), len(self.levels) + 1
        counts = self.weight.new_zeros(size, slots)
        counts.scatter_add_(1, self.reached.flatten(1).long(), self.weight.flatten(1))
        # Over its own levels, a tied value's share below is a straight line. Lines are summed by their two terms.
        start, slope = self.tied // self.weight[0].numel() * slots, 1 / (self.high - self.low)
        terms, lines = torch.stack([slope, slope * self.low]), self.weight.new_zeros(2, size * slots)
        lines.index_add_(1, start + self.first, terms).index_add_(1, start + self.end, terms, alpha=-1)
        slopes, intercepts = lines.view(2, size, slots).cumsum(2)[..., :-1]
        return (counts.cumsum(1)[:, :-1] + slopes * self.levels - intercepts)[:, self.given]

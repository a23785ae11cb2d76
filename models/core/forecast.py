"""What a model says about a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch
from models.online.distribution import KNOTS, Support, mean, quantiles
from models.online.sums import Sums

_READINGS = ("point", "quantiles", "mean", "paths", "threshold")
_INNER = ("offsets", "knots", "support", "own_knots")


@dataclass(eq=False)
class Forecast:
    """Forecasts in original units and float32.

    Attributes:
        point: `[batch, step, node, channel]`.
        quantiles: `[batch, step, node, channel, level]`, ascending along the last axis.
        levels: The quantiles' levels, ascending.
        frozen: The model's own forecast, where a stage has since replaced `point`.
        offsets: `[batch, step, node, channel, knot]`, the distribution before calibration: how far the knots of its
            quantile function lie from `point`, with which it thus moves. See `models.online.distribution`.
        mean: The distribution's mean, where that was asked for.
        knots: `[batch, step, node, channel, knot]`, the calibrated distribution, which `quantiles` and `mean` describe.
        known: The knots' levels.
        support: `[batch, 1, node, channel, 3]`, the packed `Support` of that distribution.
        is_mean: Whether `point` is a mean, and no median.
        own_knots: The knots as they were before any experts'.
        paths: `[batch, step, node, channel, path]`, draws from the joint distribution.
        threshold: `[batch, 1, node, channel]`, NaN where there is none.
        exceed: `[batch, step, node, channel, 2]`, the chance to be above it at that step, and at any step up to it.
        unobserved: Like `point`, where some nodes have no sensor: the deviation that this adds, which is else 0.
        groups: The same for sums of nodes.
        sums: In the forecast of `groups`, which those are.
    """

    point: Tensor
    quantiles: Tensor | None = None
    levels: tuple[float, ...] = ()
    frozen: "Forecast | None" = None
    offsets: Tensor | None = None
    mean: Tensor | None = None
    knots: Tensor | None = None
    known: tuple[float, ...] = KNOTS
    support: Tensor | None = None
    is_mean: bool = False
    own_knots: Tensor | None = None
    paths: Tensor | None = None
    threshold: Tensor | None = None
    exceed: Tensor | None = None
    unobserved: Tensor | None = None
    groups: "Forecast | None" = None
    sums: Sums | None = None

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        """The windows of several forecasts in turn, without what is `frozen`."""
        tensors = [each._tensors() for each in parts]
        joined: dict[str, Any] = {name: torch.cat([each[name] for each in tensors]) for name in tensors[0]}
        groups = parts[0].groups and cls.joined([each.groups for each in parts if each.groups])
        return replace(parts[0], frozen=None, groups=groups, **joined)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Forecast":
        """The forecast with the same change to each of its tensors."""
        changed: dict[str, Any] = {name: change(each) for name, each in self._tensors().items()}
        frozen, groups = (each and each.map(change) for each in (self.frozen, self.groups))
        return replace(self, frozen=frozen, groups=groups, **changed)

    def select(self, windows: Tensor | slice) -> "Forecast":
        """Some of the windows."""
        return self.map(lambda each: each[windows])

    def with_windows(self, windows: Tensor, others: "Forecast") -> "Forecast":
        """With another forecast in place of some windows."""
        changed: dict[str, Any] = {k: getattr(self, k).index_copy(0, windows, x) for k, x in others._tensors().items()}
        return replace(self, **changed)

    def with_knots(self, knots: Tensor, levels: tuple[float, ...], with_mean: bool) -> "Forecast":
        """With another distribution, its quantiles at these levels if there are any, and its mean if asked."""
        assert self.support is not None
        found, support = replace(self, knots=knots), Support.of(self.support)
        if levels:
            found.quantiles, found.levels = support.nearest(quantiles(knots, levels, self.known)), levels
        if with_mean:
            found.mean = self.point if self.is_mean else mean(knots, support, self.known)
        return found

    def first_steps(self, steps: int | None) -> "Forecast":
        """The start of each forecast."""
        return self.map(lambda each: each[:, :steps])

    def as_readings(self, batch: Batch) -> "Forecast":
        """The final forecast of this batch: without knots, and with its nodes' offsets added back."""
        if self.sums is not None and batch.offset is not None:
            batch = replace(batch, offset=self.sums.of(torch.from_numpy(batch.offset)).numpy())
        tensors: dict[str, Any] = {k: batch.plus_offset(x) for k, x in self._tensors().items() if k in _READINGS}
        frozen, groups = (each and each.as_readings(batch) for each in (self.frozen, self.groups))
        tensors |= dict.fromkeys(_INNER)
        return replace(self, frozen=frozen, groups=groups, **tensors)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}


def mixed(members: Sequence[Forecast], weights: Tensor) -> Forecast:
    """The weighted mean of some forecasts and of their quantile functions, in the form of the first.

    A member without a distribution takes the first's. `weights` are `[batch, step, node, channel, member]`.
    """
    first = members[0]
    found = replace(first, point=(torch.stack([each.point for each in members], -1) * weights).sum(-1))
    levels, own = (first.levels, first.quantiles) if first.knots is None else (first.known, first.knots)
    if own is None:
        return found
    total = own * weights[..., :1]
    for index, each in enumerate(members[1:], 1):
        if each.offsets is not None:
            values = each.point[..., None] + quantiles(each.offsets, levels)
        elif each.quantiles is not None and len(each.levels) > 1:
            values = quantiles(each.quantiles, levels, each.levels)
        else:
            values = own + (each.point - first.point)[..., None]
        total = total + values * weights[..., index, None]
    if first.knots is None:
        return replace(found, quantiles=total.where(own[..., :1] < 0, total.clamp(min=0)))
    return found.with_knots(total, first.levels, first.mean is not None)

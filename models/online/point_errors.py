"""A distribution for a point forecast, from its errors on held-out data.

    knot = forecast + quantile[step] x size,  size = node's mean error x time of day x (a + b level + c volatility)

The window's level and recent volatility are each relative to the node's usual. All is in original units.
"""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.machine.devices import constant
from datamodules.time.clock import TIME_OF_DAY
from models.online.distribution import KNOTS, LOGISTIC_DEVIATION, MEDIAN
from models.online.driver import State

HOURS = 24
_SAMPLE = 120_000  # about how many errors the quantiles are taken from
_SHARES = [(1 - 0.32 * (b + c), 0.32 * b, 0.32 * c) for b, c in product(range(4), repeat=2) if b + c < 4]  # a, b, c
_PRIOR_ERRORS = 3  # with so few errors beyond a knot, it is halfway to a logistic distribution's
_TINY = 1e-12


def times_of_day(batch: Batch, slots: int) -> Tensor:
    """`[batch, step]`: the part of the day that each forecast is for."""
    return (batch.query_calendar[..., TIME_OF_DAY] * slots + 1e-3).long() % slots


def predictors(batch: Batch, point: Tensor) -> Tensor:
    """`[batch, step, node, channel, 2]`: the level, and the mean size of the last changes, the latest weighing most."""
    changes = batch.history[:, -9:].diff(dim=1).abs()
    weights = 0.7 ** torch.arange(changes.shape[1], 0, -1, device=changes.device)
    volatility = (changes * (weights / weights.sum())[:, None, None]).sum(1, keepdim=True)
    level = point.abs() + batch.history.abs().mean(1, keepdim=True) / 4
    return torch.stack([level, volatility.expand_as(level)], -1)


class ErrorSample:
    """Gathers each node's totals, and an even sample of single errors, from so many `windows` of validation."""

    def __init__(self, windows: int, shape: Sequence[int]) -> None:
        steps, nodes, channels = shape
        pairs = max(200, _SAMPLE // (steps * channels))
        self._every = min(nodes, 1 + windows * nodes // pairs)
        self._window_every = 1 + windows * nodes // (pairs * self._every)
        self._totals: Tensor | int = 0
        self._sample: list[tuple[Tensor, ...]] = []
        self._windows = 0

    def add(self, batch: Batch, point: Tensor) -> None:
        (target, mask), known = batch.truth(), predictors(batch, point)
        error = (target - point).where(mask, torch.nan)
        sums = [mask.sum((0, 1)), error.abs().nansum((0, 1)), *(known * mask[..., None]).sum((0, 1)).unbind(-1)]
        self._totals = self._totals + torch.stack(sums, -1)
        number = self._windows + torch.arange(len(error), device=error.device)[:, None]
        turn = number // self._window_every + torch.arange(error.shape[2], device=error.device)
        window, node = ((number % self._window_every == 0) & (turn % self._every == 0)).nonzero(as_tuple=True)
        self._sample.append((node, error[window, :, node], known[window, :, node], times_of_day(batch, HOURS)[window]))
        self._windows += len(error)

    def fitted(self, of_median: bool) -> State:
        """What `PointErrors` is made from. The shares a, b and c are the likeliest, if errors were Laplace.

        Args:
            of_median: Whether the forecast is a median, and so stays the distribution's.
        """
        count, totals = torch.as_tensor(self._totals).cpu().split([1, 3], -1)
        pooled = (totals.sum(0) / count.sum(0).clamp(min=1)).clamp(min=_TINY)
        # One value of the mean node keeps a quiet node's size above 0, and lets it grow when the node wakes.
        usual, prior = (totals + pooled) / (count + 1), pooled / (count + 1)
        node, error, known, hour = (torch.cat(part).cpu() for part in zip(*self._sample, strict=True))
        fits = []
        for shares in torch.tensor(_SHARES):
            size = _size(usual[node, None], prior[node, None], known, shares)
            by_hour = _mean_by_hour(error.abs() / size, hour)
            size = size * by_hour[hour]
            by_step = (error.abs() / size).nanmean(0).nan_to_num(1.0).clamp(min=1e-3)
            cost = (size * by_step).log().where(error.isfinite(), 0).sum((0, 1))
            fits.append((cost, shares.expand(len(cost), -1), by_hour.T, (error / size).movedim(2, 0)))
        costs, *found = map(torch.stack, zip(*fits, strict=True))
        shares, by_hour, scaled = (each[costs.argmin(0), torch.arange(costs.shape[1])] for each in found)
        fitted = {"usual": usual, "prior": prior, "pooled": pooled, "shares": shares, "by_hour": by_hour.T}
        return fitted | {"knots": error_knots(scaled.movedim(0, 2), of_median)}


def _size(usual: Tensor, prior: Tensor, known: Tensor, shares: Tensor) -> Tensor:
    relative = (known + prior[..., 1:]) / (usual[..., 1:] + prior[..., 1:])
    return usual[..., 0] * (shares[..., 0] + (shares[..., 1:] * relative).sum(-1))


def _mean_by_hour(sizes: Tensor, hour: Tensor) -> Tensor:
    """`[hour, channel]` from `[sample, step, channel]`, against the mean of all, which counts as ten more values."""
    sizes = (sizes / sizes.nanmean((0, 1)).clamp(min=_TINY)).flatten(0, 1)
    total, count = (
        sizes.new_full((HOURS, sizes.shape[1]), 10).index_add(0, hour.flatten(), each)
        for each in (sizes.nan_to_num(), sizes.isfinite().float())
    )
    return total / count


def error_knots(errors: Tensor, of_median: bool) -> Tensor:
    """`[step, channel, knot]` from errors `[sample, step, channel]`, with NaN where there is none.

    Few errors say little about a tail. There a logistic distribution takes over, widened for its own uncertainty.
    """
    levels, count = torch.tensor(KNOTS), errors.isfinite().sum(0)[..., None]
    size = errors.abs().nanmean(0).nan_to_num(1.0)[..., None] * (1 + 1 / count.clamp(min=1).sqrt())
    logistic, beyond = (
        size * levels.logit() / 1.386,
        count * torch.minimum(levels, 1 - levels),
    )  # 2 log 2 is its mean size
    knots = torch.lerp(
        logistic, errors.nanquantile(levels, 0).movedim(0, -1).nan_to_num(), beyond / (beyond + _PRIOR_ERRORS)
    )
    median = knots[..., MEDIAN, None] * (not of_median)
    side = logistic.sign()
    return (median + side * ((knots - median) * side).maximum(0.05 * logistic.abs())).sort(-1).values


class PointErrors:
    """The knots' distances from a point forecast of some nodes. A node that validation never saw is the mean node."""

    def __init__(self, fitted: State, info: DataInfo, nodes: tuple[str, ...], device: torch.device) -> None:
        own = fitted["usual"], fitted["prior"], info.node_std[..., None].cpu()
        others = fitted["pooled"], fitted["pooled"], info.std[..., None].cpu()
        self.usual, self.prior, self.deviation = (
            info.for_nodes(each.cpu(), other.cpu(), nodes).to(device) for each, other in zip(own, others, strict=True)
        )
        self.shares, self.by_hour, self.knots = (fitted[name].to(device) for name in ("shares", "by_hour", "knots"))

    def __call__(self, batch: Batch, point: Tensor, unobserved: Tensor | None = None) -> Tensor:
        """`[batch, step, node, channel, knot]`.

        Since its last reading a node may have moved unseen, as a random walk does, by up to its standard deviation.
        One without a sensor has the deviation `unobserved` instead.
        """
        size = _size(self.usual, self.prior, predictors(batch, point), self.shares)
        size = size * self.by_hour[times_of_day(batch, HOURS), None]
        knots = self.knots[batch.query_times[0].ceil().long() - 1, None] * size[..., None]
        age = (batch.history_mask.flip(1).cumsum(1) == 0).sum(1, keepdim=True)[..., None]
        walked = (self.usual[..., :1].maximum(self.usual[..., 2:]) * age.sqrt()).minimum(self.deviation)
        drift = self.deviation.where(age == batch.history.shape[1], walked)
        if unobserved is not None:
            drift = unobserved[..., None].where(unobserved[..., None] > 0, drift)
        return knots.hypot(drift * self._logistic()).copysign(knots)

    def _logistic(self) -> Tensor:
        return constant(KNOTS, self.knots).logit() / LOGISTIC_DEVIATION  # with a standard deviation of 1

"""Conformal intervals for any model, calibrated on the source and adapted online.

An interval is the forecast plus or minus  quantile[step] x scale[node, window] x exp(adaptation). The adaptation
follows Gibbs and Candes (2021): it grows after a miss and shrinks after a hit, so that misses tend to their share.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from callbacks.findings import Findings, Reporter
from datamodules.batch import Batch
from datamodules.errors import UserError
from models.core.forecast import Forecast
from models.core.metrics import MaskedMean
from models.core.stages import Order, Pass, Stage

_SAMPLE = 120_000  # about how many source errors a checkpoint keeps
_STEADY_SHARES = (1.0, 0.5, 0.2, 0.05)  # candidates for the part of a node's scale that ignores the window
_SHARED_RATE, _NODE_RATE, _MOST_ADAPTATION = 0.5, 0.03, 8.0


def volatility(batch: Batch) -> Tensor:
    """`[batch, node, channel]`: the mean size of a window's last changes, the latest weighing most."""
    changes = batch.history[:, -9:].diff(dim=1).abs()
    weights = 0.7 ** torch.arange(changes.shape[1], 0, -1, device=changes.device)
    return (changes * (weights / weights.sum())[:, None, None]).sum(1)


def conformal_quantile(scores: Tensor, level: float) -> Tensor:
    """Along the first axis, the ceil((n + 1) level)-th smallest of n scores, or the largest. NaN is no score."""
    count = scores.isfinite().sum(0, keepdim=True)
    rank = torch.minimum(((count + 1).double() * level - 1e-9).ceil().long(), count).clamp(min=1)
    return scores.sort(0).values.gather(0, rank - 1)[0]


class Adaptation:
    """The log factors on the widths, `[step, node, channel]`. A hit or miss counts only once its time has come."""

    def __init__(self, shape: torch.Size, device: torch.device) -> None:
        self.horizon, self.now = shape[0], -1
        self.log_factor = torch.zeros(shape, device=device)
        self.pending = torch.zeros(self.horizon, *shape, device=device)  # a ring, indexed by the time of the value
        self.steps = torch.arange(self.horizon, device=device)
        self.damping = (self.steps + 1.0).rsqrt()[:, None, None]  # late feedback would swing at the full rate

    def factor(self, origin: int) -> Tensor:
        """The factors for a forecast from `origin`, given every value up to it."""
        for time in range(self.now + 1, min(origin, self.now + self.horizon) + 1):
            self.log_factor += self.pending[time % self.horizon]
            self.pending[time % self.horizon] = 0
        self.now = origin
        return self.log_factor.clamp_(-_MOST_ADAPTATION, _MOST_ADAPTATION).exp()

    def record(self, excess: Tensor, mask: Tensor) -> None:
        """File the latest forecast's misses (1 or 0, less the wanted share) under the times of their values."""
        excess = excess * mask
        shared = excess.sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp(min=1)
        shared_rate = _SHARED_RATE * min(1, math.sqrt(excess.shape[1] / 50))  # few nodes make a noisy share
        change = self.damping * (shared_rate * shared + _NODE_RATE * excess)
        self.pending[(self.now + 1 + self.steps) % self.horizon, self.steps] = change


class Intervals(Stage, Reporter):
    """Keeps a sample of the source's held-out errors in every checkpoint and, given a level, adds intervals."""

    order = Order.INTERVALS

    def __init__(self, level: float | None = 0.9) -> None:
        if level is not None and not 0 < level < 1:
            raise UserError(f"--intervals is {level:g}", "give the share of values to cover, such as 0.9")
        self.level = level
        self.source: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.source

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.source = state_dict

    @property
    def lead_in(self) -> int:
        return 0 if self.level is None else self.source.get("windows", 0)

    def begin(self, walk: Pass) -> None:
        self._info = walk.model.info
        self._adaptation: Adaptation | None = None
        if walk.phase == "validate":
            self._begin_learning(walk)
        elif walk.index == 0:
            self._calibrate()

    def _begin_learning(self, walk: Pass) -> None:
        info, windows = self._info, walk.windows
        pairs = max(1000, _SAMPLE // (info.horizon * info.num_channels))
        self._every = min(info.num_nodes, 1 + len(windows) * info.num_nodes // pairs)
        self._window_every = 1 + len(windows) * info.num_nodes // (pairs * self._every)
        self._totals: Any = 0
        self._sample: list[tuple[Tensor, ...]] = []
        self._windows = 0
        self._negative = torch.zeros(info.num_channels, dtype=torch.bool)

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        (target, mask), recent = batch.truth(), volatility(batch)
        error = (forecast.point - target).abs() * mask
        self._totals = self._totals + torch.stack([error.sum((0, 1)), mask.sum((0, 1)), recent.sum(0)])
        number = self._windows + torch.arange(len(batch), device=error.device)[:, None]
        turn = number // self._window_every + torch.arange(len(batch.nodes), device=error.device)
        window, node = ((number % self._window_every == 0) & (turn % self._every == 0)).nonzero(as_tuple=True)
        kept = error[window, :, node].where(mask[window, :, node], torch.nan)
        self._sample.append((node.int(), kept, recent[window, node]))
        self._windows += len(batch)
        self._negative |= (target.amin((0, 1, 2)) < 0).cpu()
        return forecast

    def finish_learning(self) -> None:
        error, count, recent = self._totals.cpu()
        node, errors, volatilities = (torch.cat(part).cpu() for part in zip(*self._sample, strict=True))
        pooled = (error.sum(0) / count.sum(0).clamp(min=1)).clamp(min=1e-12)
        self.source = {
            "windows": self._windows,
            "negative": self._negative,
            "node_error": (error + pooled) / (count + 1),  # one pooled value keeps a quiet node's scale above 0
            "node_volatility": recent / self._windows,
            "sample": {"node": node, "error": errors, "volatility": volatilities},
        }

    def _calibrate(self) -> None:
        self.static: dict[str, tuple[MaskedMean, MaskedMean]] = {}
        if self.level is None:
            return
        if not self.source:
            raise UserError(
                "the intervals have seen no validation",
                "use the run's best.ckpt; under a Trainer of your own, give it Intervals in `fit` or `validate` too",
            )
        sample = self.source["sample"]
        node_error, usual = (self.source[name][sample["node"]] for name in ("node_error", "node_volatility"))
        candidates = []
        for steady in _STEADY_SHARES:
            scale = _scale(node_error, usual, sample["volatility"], steady)[:, None]
            quantile = conformal_quantile(sample["error"] / scale, self.level)
            quantile = quantile.where(quantile.isfinite(), quantile.nan_to_num().max()).clamp(min=1e-3)
            candidates.append((float((quantile * scale).mean()), -steady, quantile))
        _, steady, self.quantile = min(candidates, key=lambda candidate: candidate[:2])  # the narrowest on the source
        self.steady = -steady

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if (level := self.level) is None:
            return forecast
        point, (target, mask) = forecast.point, batch.truth()
        if self._adaptation is None:
            self._adaptation = Adaptation(point.shape[1:], point.device)
            self._node_scales = [
                self._info.for_nodes(values, values.mean(0), batch.nodes).to(point.device)
                for values in (self.source["node_error"], self.source["node_volatility"])
            ]
        node_error, usual = self._node_scales
        steps = batch.query_times[0].ceil().long() - 1
        scale = _scale(node_error, usual, volatility(batch), self.steady)
        static = self.quantile.to(point.device)[steps, None] * scale[:, None]
        error, radius = (point - target).abs(), static.clone()
        if torch.equal(steps, self._adaptation.steps):
            for window, origin in enumerate(batch.origin.tolist()):
                radius[window] *= self._adaptation.factor(origin)
                self._adaptation.record((error[window] > radius[window]).float() - (1 - level), mask[window])
        signed = self.source["negative"].to(point.device) | (batch.history.amin((1, 2), keepdim=True) < 0)
        floor = point.clamp(max=0).masked_fill(signed, -torch.inf)  # counts and speeds get no negative bound
        quantiles = torch.stack([torch.maximum(point - radius, floor), point + radius], dim=-1)
        levels = (round((1 - level) / 2, 9), round((1 + level) / 2, 9))
        for name, member in batch.domains.items():
            coverage, width = self.static.setdefault(name, (MaskedMean(), MaskedMean()))
            coverage.update((error <= static)[member].float(), mask[member])
            width.update((static + torch.minimum(static, point - floor))[member], mask[member])
        return replace(forecast, quantiles=quantiles, levels=levels)

    def findings(self) -> Findings:
        if self.level is None:
            return Findings()
        static = {
            name: {"coverage": float(coverage.compute()), "width": float(width.compute())}
            for name, (coverage, width) in self.static.items()
            if coverage.sums[1] > 0
        }
        return Findings({"intervals": {"level": self.level, "static": static}})


def _scale(node_error: Tensor, usual: Tensor, recent: Tensor, steady: float) -> Tensor:
    """A node's mean source error, part of which follows how restless the window is against the node's usual."""
    relative = torch.where(usual > 0, recent / usual.clamp(min=1e-12), 1)
    return node_error * (steady + (1 - steady) * relative)

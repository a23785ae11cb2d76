"""Conformal intervals for any model, calibrated on the source and adapted online.

On the `ErrorScale` an interval is the forecast plus or minus  quantile[step] x size[node, window] x adaptation.
That scale is logarithmic for counts, so their intervals reach further up than down.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from callbacks.adaptation import Adaptation
from callbacks.error_scale import ErrorScale
from callbacks.findings import Findings, Reporter, data_of
from callbacks.legacy.adaptation import MissAdaptation
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.limits import LEVELS
from models.core.forecast import Forecast
from models.core.metrics import MaskedMean
from models.core.stages import Order, Pass, Stage
from models.layers.window_scale import WindowScale, fit_window_scale

_SAMPLE = 120_000  # about how many source errors a checkpoint keeps
_STEADY_SHARES = (1.0, 0.5, 0.2, 0.05)  # candidates for the part of a node's size that ignores the window
_LOWEST_BEND = 0.08  # errors around a forecast near 0 need a higher knee than the readings do


def conformal_quantiles(scores: Tensor, levels: Sequence[float]) -> Tensor:
    """`[..., level]`: the ceil((n + 1) level)-th smallest of n scores `[n, ...]`, or the largest. NaN is no score."""
    count = scores.isfinite().sum(0)[..., None]
    share = torch.tensor(levels, dtype=torch.float64)
    rank = torch.minimum(((count + 1) * share - 1e-9).ceil().long(), count).clamp(min=1)
    return scores.sort(0).values.movedim(0, -1).gather(-1, rank - 1)


class Intervals(Stage, Reporter):
    """Keeps a sample of the source's held-out errors in every checkpoint and, if asked, adds quantiles.

    Args:
        level: The share of the values that a central interval should hold, or None.
        quantiles: Further levels to forecast, between 0 and 1.
    """

    order = Order.INTERVALS

    def __init__(self, level: float | None = 0.9, quantiles: Sequence[float] | None = None) -> None:
        if level is not None and not 0 < level < 1:
            raise UserError(f"--intervals is {level:g}", "give the share of values to cover, such as 0.9")
        LEVELS.require("the number of --quantiles", len(quantiles or ()))
        if not all(0 < each < 1 for each in quantiles or ()):
            raise UserError(f"--quantiles is {quantiles}", "give levels between 0 and 1, such as [0.1,0.5,0.9]")
        ends = [] if level is None else [(1 - level) / 2, (1 + level) / 2]
        self.level, self.levels = level, tuple(sorted({round(each, 9) for each in (*ends, *(quantiles or ()))}))
        self.coverages = sorted({round(abs(2 * each - 1), 9) for each in self.levels})
        place = {coverage: index for index, coverage in enumerate(self.coverages)}
        self._places = [place[round(abs(2 * each - 1), 9)] for each in self.levels]
        self.source: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.source

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.source = state_dict

    @property
    def lead_in(self) -> int:
        return self.source.get("windows", 0) if self.levels else 0

    def begin(self, walk: Pass) -> None:
        self._info = walk.model.info
        self._adaptation: Adaptation | MissAdaptation | None = None
        if walk.phase == "validate":
            self._begin_learning(walk)
        else:
            self._statistics = self.source.get("scale")
            if self._statistics and "ceiling" in self._info.statistics:  # the errors may be an earlier model's
                self._statistics = self._statistics | {"ceiling": self._info.statistics["ceiling"]}
            if walk.index == 0:
                self._calibrate()
        self._scale = self._statistics and WindowScale(self._statistics, self._info).to(walk.model.device)

    def _begin_learning(self, walk: Pass) -> None:
        info, windows = self._info, walk.windows
        pairs = max(1000, _SAMPLE // (info.horizon * info.num_channels))
        self._every = min(info.num_nodes, 1 + len(windows) * info.num_nodes // pairs)
        self._window_every = 1 + len(windows) * info.num_nodes // (pairs * self._every)
        self._totals: Any = 0
        self._sample: list[tuple[Tensor, ...]] = []
        self._windows = 0
        self._negative = torch.zeros(info.num_channels, dtype=torch.bool)
        found = info.statistics if info.statistics.keys() >= set(WindowScale.STATISTICS) else self.source.get("scale")
        found = found or fit_window_scale(data_of(walk.model.trainer).train_windows(), info)
        self._statistics = {name: found[name].cpu() for name in WindowScale.STATISTICS}
        self._statistics["bend"] = self._statistics["bend"].clamp(min=_LOWEST_BEND)

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        (target, mask), scale = batch.truth(), ErrorScale(batch, forecast.point, self._scale, self._negative)
        error, recent = scale.errors() * mask, scale.volatility()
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
            "scale": self._statistics,
            "negative": self._negative,
            "node_count": count,
            "node_error": (error + pooled) / (count + 1),  # one pooled value keeps a quiet node's size above 0
            "node_volatility": recent / self._windows * (count > 0),
            "sample": {"node": node, "error": errors, "volatility": volatilities},
        }

    def _calibrate(self) -> None:
        """Find the quantiles `[step, channel, coverage]`, with the steady share that makes them narrowest."""
        self.static: dict[str, tuple[MaskedMean, MaskedMean]] = {}
        if not self.levels:
            return
        if not self.source:
            raise UserError(
                "the intervals have seen no validation",
                "use the run's best.ckpt; under a Trainer of your own, give it Intervals in `fit` or `validate` too",
            )
        sample = self.source["sample"]
        node_error, usual = (self.source[name][sample["node"]] for name in ("node_error", "node_volatility"))
        sizes = {each: _size(node_error, usual, sample["volatility"], each)[:, None] for each in _STEADY_SHARES}

        def quantiles(size: Tensor, coverages: Sequence[float]) -> Tensor:
            found = conformal_quantiles(sample["error"] / size, coverages)
            return found.where(found.isfinite(), found.nan_to_num().amax((0, 1))).clamp(min=1e-3)

        def width(steady: float) -> float:
            return float((quantiles(sizes[steady], [self.level or 0.9])[..., 0] * sizes[steady]).mean())

        self.steady = min(sizes, key=width)
        self.quantile = quantiles(sizes[self.steady], self.coverages)
        self._mean_error = (sample["error"] / sizes[self.steady]).nanmean(0).nan_to_num(1.0).clamp(min=1e-3)

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if not self.levels:
            return forecast
        scale, mask = ErrorScale(batch, forecast.point, self._scale, self.source["negative"]), batch.truth()[1]
        if self._adaptation is None:
            self._adaptation = self._start(forecast.point, batch.nodes)
        steps, (node_error, usual, deviation) = batch.query_times[0].ceil().long() - 1, self._by_node
        size = _size(node_error, usual, scale.volatility(), self.steady)[:, None]
        static = self.quantile.to(size.device)[steps, None] * size[..., None]
        unseen = torch.as_tensor(scale.drift(usual, deviation))[..., None] * self._normal
        error, radius = scale.errors(), static.hypot(unseen)
        if torch.equal(steps, self._adaptation.steps):
            relative, weight = error / (size * self._mean_error.to(size.device)[:, None]), mask.float()
            relative = relative.where(batch.history_mask[:, -1:], torch.nan)  # after a gap, errors are larger
            for window, origin in enumerate(batch.origin.tolist()):
                radius[window] *= self._adaptation.factor(origin)
                missed = error[window, ..., None] > radius[window]
                self._adaptation.record(relative[window], missed.float(), weight[window])
        quantiles = self._quantiles(scale, radius)
        for name, member in batch.domains.items():
            coverage, width = self.static.setdefault(name, (MaskedMean(), MaskedMean()))
            low, high = scale.bounds(static[..., -1:] * static.new_tensor([-1, 1]))[member].unbind(-1)
            coverage.update((error <= static[..., -1])[member].float(), mask[member])
            width.update(high - low, mask[member])
        return replace(forecast, quantiles=quantiles, levels=self.levels)

    def _start(self, point: Tensor, nodes: tuple[str, ...]) -> Adaptation | MissAdaptation:
        """Look up the nodes of a pass. One that training never saw starts from the mean node."""
        info, coverages = self._info, point.new_tensor(self.coverages)
        known = (self.source["node_error"], self.source["node_volatility"], info.node_std)
        self._by_node = [info.for_nodes(x, x.mean(0), nodes).to(point.device) for x in known]
        self._normal = torch.special.ndtri((1 + coverages.cpu()) / 2).to(point.device)  # MPS has no ndtri
        if self._scale is None:
            return MissAdaptation(point.shape[1:], coverages)
        seen = info.for_nodes(self.source["node_count"], torch.zeros(info.num_channels), nodes)
        return Adaptation(point.shape[1:], coverages, seen.to(point.device))

    def _quantiles(self, scale: ErrorScale, radius: Tensor) -> Tensor:
        """Each level's value. A wider interval holds every narrower one, so quantiles never cross."""
        side = radius.new_tensor([(each > 0.5) - (each < 0.5) for each in self.levels])
        return scale.bounds(radius.cummax(-1).values[..., self._places] * side)

    def findings(self) -> Findings:
        if not self.levels:
            return Findings()
        static = {
            name: {"coverage": float(coverage.compute()), "width": float(width.compute())}
            for name, (coverage, width) in self.static.items()
            if coverage.sums[1] > 0
        }
        return Findings({"intervals": {"level": self.level, "static": static}})


def _size(node_error: Tensor, usual: Tensor, recent: Tensor, steady: float) -> Tensor:
    """A node's mean source error, part of which follows how restless the window is against the node's usual."""
    relative = torch.where(usual > 0, recent / usual.clamp(min=1e-12), 1)
    return node_error * (steady + (1 - steady) * relative)

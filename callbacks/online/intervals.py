"""Conformal intervals for any model, calibrated on the source and adapted online.

On the `ErrorScale` an interval is the forecast plus or minus  quantile[step] x size[node, window] x adaptation.
That scale is logarithmic for counts, so their intervals reach further up than down.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from callbacks.evaluation.findings import Findings, Reporter, data_of
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.limits import LEVELS
from datamodules.machine.devices import constant, send
from models.core.forecast import Forecast
from models.core.metrics import MaskedMean
from models.core.stages import EVERY_STEP, OnlineStage, Order, Pass
from models.layers.window_scale import WindowScale, fit_window_scale
from models.online.calibration import Calibration
from models.online.conformal import Conformal, ErrorSample
from models.online.driver import Feed, State, drive, finish, is_tracked
from models.online.error_scale import ErrorScale

_LOWEST_RELATIVE_OFFSET = 0.08  # errors around a forecast near 0 need a larger log offset than the readings do
# A checkpoint's state is adapted at these coverages, over the last windows of validation: so many, or fewer large ones.
_STORED_COVERAGES = (0.5, 0.8, 0.9, 0.98)
_LAST_WINDOWS, _LAST_VALUES = 64, 4_000_000
_READ = ("history", "history_mask", "query_times", "target", "target_mask")  # of such a window


class Intervals(OnlineStage, Reporter):
    """Keeps the source's held-out errors and the state after them in every checkpoint and, if asked, adds quantiles.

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
        self.source: State = {}
        self._step: Calibration | None = None

    def state_dict(self) -> State:
        return self.source

    def load_state_dict(self, state_dict: State) -> None:
        self.source = state_dict

    @property
    def lead_in(self) -> int:
        return EVERY_STEP if self._step else 0

    def begin(self, walk: Pass) -> None:
        self._info, self._device, self._step = walk.model.info, walk.model.device, None
        if walk.index == 0:
            self.static: dict[str, tuple[MaskedMean, MaskedMean]] = {}
        if walk.phase == "validate":
            return self._begin_learning(walk)
        if not self.levels:
            return None
        if not self.source:
            raise UserError(
                "the intervals have seen no validation",
                "use the run's best.ckpt; under a Trainer of your own, give it Intervals in `fit` or `validate` too",
            )
        statistics = self.source["scale"]
        if "ceiling" in self._info.statistics:  # the errors may be an earlier model's
            statistics = statistics | {"ceiling": self._info.statistics["ceiling"]}
        self._scale = WindowScale(statistics, self._info).to(self._device)
        step = self._calibrate(walk.windows.nodes, self.coverages)
        step.stored = self.source.get("online") if walk.windows.continues(self._info) else None
        self._step = step if walk.windows.adaptive else None
        return None

    def _calibrate(self, nodes: tuple[str, ...], coverages: Sequence[float]) -> Calibration:
        """Prepare the static widths for some nodes. One that training never saw starts from the mean node."""
        info, device, self._conformal = self._info, self._device, Conformal(self.source, coverages)
        known = (self.source["node_error"], self.source["node_volatility"], info.node_std)
        self._by_node = [info.for_nodes(x.cpu(), x.cpu().mean(0), nodes).to(device) for x in known]
        self._quantile, self._mean_error = self._conformal.quantile.to(device), self._conformal.mean_error.to(device)
        self._normal = torch.special.ndtri((1 + torch.tensor(coverages)) / 2).to(device)  # MPS has no ndtri
        seen = info.for_nodes(self.source["node_count"], torch.zeros(info.num_channels), nodes)
        return Calibration(info.horizon, coverages, seen.to(device))

    def _begin_learning(self, walk: Pass) -> None:
        info = self._info
        self._sample: ErrorSample | None = None
        most = _LAST_VALUES // ((info.history + info.horizon) * info.node_std.numel())
        self._most = min(_LAST_WINDOWS, most) * walk.windows.continues(info)
        self._last: tuple[np.ndarray, Batch, Tensor] | None = None
        self._negative = torch.zeros(info.num_channels, dtype=torch.bool)
        found = info.statistics if info.statistics.keys() >= set(WindowScale.STATISTICS) else self.source.get("scale")
        found = found or fit_window_scale(data_of(walk.model.trainer).train_windows(), info)
        self._statistics = {name: found[name].cpu() for name in WindowScale.STATISTICS}
        self._statistics["relative_offset"] = self._statistics["relative_offset"].clamp(min=_LOWEST_RELATIVE_OFFSET)
        self._scale = WindowScale(self._statistics, info).to(self._device)

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        (target, mask), scale = batch.truth(), ErrorScale(batch, forecast.point, self._scale)
        self._sample = self._sample or ErrorSample(self.feed.total, target.shape[1:])
        self._sample.add(scale.errors(target), mask, scale.volatility())
        self._negative |= (target.amin((0, 1, 2)) < 0).cpu()
        if self._most:
            self._keep_last(np.array(self.feed.origins), batch, forecast.point)
        return forecast

    def _keep_last(self, origins: np.ndarray, batch: Batch, point: Tensor) -> None:
        """The latest tracked windows, and the very last, so that every step's state ends at the same time."""
        parts = [point, *(getattr(batch, name) for name in _READ)]
        if self._last is not None:
            earlier = [self._last[2], *(getattr(self._last[1], name) for name in _READ)]
            origins, parts = np.append(self._last[0], origins), [*map(torch.cat, zip(earlier, parts, strict=True))]
        kept = np.union1d(np.flatnonzero(is_tracked(origins, self._info.horizon))[-self._most :], len(origins) - 1)
        index = send(torch.from_numpy(kept), point.device)
        read: dict[str, Any] = {name: each[index] for name, each in zip(_READ, parts[1:], strict=True)}
        self._last = origins[kept], replace(batch, covariates={}, lagged={}, extras={}, **read), parts[0][index]

    def finish_learning(self) -> None:
        if self._sample is None:
            return
        self.source = {"scale": self._statistics, "negative": self._negative, **self._sample.summary()}
        if self._last is not None:
            (origins, batch, point), self._last = self._last, None
            step, (target, mask) = self._calibrate(self._info.nodes, _STORED_COVERAGES), batch.truth()
            feed = Feed.of_targets(origins.tolist(), target.where(mask, torch.nan))
            self._half_widths(ErrorScale(batch, point, self._scale), batch, step, feed)
            self.source["online"] = finish(step, feed)

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if not self.levels:
            return forecast
        scale = ErrorScale(batch, forecast.point, self._scale)
        radius = self._half_widths(scale, batch, self._step, self.feed)
        side = constant([(each > 0.5) - (each < 0.5) for each in self.levels], radius)
        # A wider interval holds every narrower one, so quantiles never cross.
        quantiles = scale.bounds(radius.cummax(-1).values[..., self._places] * side, self.source["negative"])
        return replace(forecast, quantiles=quantiles, levels=self.levels)

    def _static(self, scale: ErrorScale, batch: Batch) -> tuple[Tensor, Tensor]:
        """The half-widths `[batch, step, node, channel, coverage]` that the source gives, and the windows' sizes."""
        size = self._conformal.size(self._by_node[0], self._by_node[1], scale.volatility())[:, None]
        return self._quantile[batch.query_times[0].ceil().long() - 1, None] * size[..., None], size

    def _half_widths(self, scale: ErrorScale, batch: Batch, step: Calibration | None, feed: Feed) -> Tensor:
        static, size = self._static(scale, batch)
        radius = static.hypot(scale.drift(*self._by_node[1:])[..., None] * self._normal)
        if step is None:
            return radius
        # After a gap errors are larger, and say nothing of the usual size.
        expected = (size * self._mean_error[:, None]).where(batch.history_mask[:, -1:], torch.nan)
        return drive(step, feed, radius, scale.point, scale.span, expected)

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Score the widest interval as it would be without adaptation."""
        if not self.levels or outputs.quantiles is None:
            return
        (target, mask), scale = batch.truth(), ErrorScale(batch, outputs.point, self._scale)
        static = self._static(scale, batch)[0][..., -1:]
        covered = (scale.errors(target) <= static[..., 0]).float()
        low, high = scale.bounds(static * constant([-1, 1], static), self.source["negative"]).unbind(-1)
        for name, member in batch.domains.items():
            coverage, width = self.static.setdefault(name, (MaskedMean(), MaskedMean()))
            coverage.update(covered[member], mask[member])
            width.update((high - low)[member], mask[member])

    def findings(self) -> Findings:
        if not self.levels:
            return Findings()
        static = {
            name: {"coverage": float(coverage.compute()), "width": float(width.compute())}
            for name, (coverage, width) in self.static.items()
            if coverage.sums[1] > 0
        }
        return Findings({"intervals": {"level": self.level, "static": static}})

"""Quantiles and the mean for any model: its own distribution or that of its held-out errors, calibrated online."""

from collections import deque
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
from datamodules.machine.devices import send
from models.core.forecast import Forecast
from models.core.metrics import MaskedMoments
from models.core.stages import EVERY_STEP, OnlineStage, Order, Pass
from models.layers.window_scale import WindowScale, fit_window_scale
from models.losses import MSE
from models.online import distribution
from models.online.calibration import TIMES_OF_DAY, Calibration
from models.online.distribution import KNOTS, Support
from models.online.driver import Feed, State, drive, finish, is_tracked
from models.online.point_errors import ErrorSample, PointErrors, times_of_day

# A checkpoint's state is adapted over the last tracked windows of validation: so many, or fewer large ones.
_LAST_WINDOWS, _LAST_VALUES = 256, 4_000_000
_AT_BOUND = 0.01  # of the window's highest reading: a knot so near a bound is a point mass, which misses say nothing of


class Intervals(OnlineStage, Reporter):
    """Keeps the source's held-out errors and the state after them in every checkpoint and, if asked, adds quantiles.

    Args:
        level: The share of the values that a central interval should hold, or None.
        quantiles: Further levels to forecast, between 0 and 1.
        mean: Also forecast the distribution's mean.
    """

    order = Order.INTERVALS

    def __init__(self, level: float | None = 0.9, quantiles: Sequence[float] | None = None, mean: bool = False) -> None:
        if level is not None and not 0 < level < 1:
            raise UserError(f"--intervals is {level:g}", "give the share of values to cover, such as 0.9")
        LEVELS.require("the number of --quantiles", len(quantiles or ()))
        ends = [] if level is None else [(1 - level) / 2, (1 + level) / 2]
        self.level, self.levels = level, tuple(sorted({round(each, 9) for each in (*ends, *(quantiles or ()))}))
        if not all(0 < each < 1 for each in self.levels):
            raise UserError(f"--quantiles is {quantiles}", "give levels between 0 and 1, such as [0.1,0.5,0.9]")
        self.mean = mean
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
        own, self._of_mean = walk.model.loss.quantiles, isinstance(walk.model.loss.pointwise, MSE)
        self.known = tuple(sorted({*own, *(round(1 - each, 9) for each in own)})) if len(own) > 1 else KNOTS
        if walk.index == 0:
            self.static: dict[str, tuple[MaskedMoments, MaskedMoments]] = {}
        if walk.phase == "validate":
            return self._begin_learning(walk)
        self.reads_distribution = bool(self.levels or self.mean) or any(each.reads_knots for each in walk.stages)
        if not self.reads_distribution:
            return None
        if not self.source:
            fix = "use the run's best.ckpt; under a Trainer of your own, give it Intervals in `fit` or `validate` too"
            raise UserError("the intervals have seen no validation", fix)
        step = self._calibration(walk.windows.nodes)
        self._step = step if walk.windows.adaptive else None
        self._take_over(walk, self.source.get("online") if self.source.get("known") == self.known else None)
        return None

    def _calibration(self, nodes: tuple[str, ...]) -> Calibration:
        """Prepare to forecast some nodes."""
        info, statistics = self._info, self.source["scale"]
        if "ceiling" in info.statistics:  # the errors may be an earlier model's
            statistics = statistics | {name: info.statistics[name] for name in ("ceiling", "whole")}
        self._scale = WindowScale(statistics, info).to(self._device)
        errors = self.source.get("errors")  # a model with a distribution of its own needs none
        self._errors = None if errors is None else PointErrors(errors, info, nodes, self._device)
        return Calibration((info.horizon, len(nodes), info.num_channels), self.known, self._scale.whole)

    def _begin_learning(self, walk: Pass) -> None:
        info = self._info
        self._sample: ErrorSample | None = None
        self._replayed: tuple[Feed, Tensor, Tensor] | None = None
        most = _LAST_VALUES // ((info.history + len(self.known) * info.horizon) * info.node_std.numel())
        self._most = min(_LAST_WINDOWS, most) * (walk.windows.trajectories is None and walk.windows.nodes == info.nodes)
        self.reads_distribution = bool(self._most)
        self._last: deque[tuple[np.ndarray, Forecast, Batch]] = deque()
        found = info.statistics if info.statistics.keys() >= set(WindowScale.STATISTICS) else self.source.get("scale")
        found = found or fit_window_scale(data_of(walk.model.trainer).train_windows(), info)
        self._statistics = {name: found[name].cpu() for name in WindowScale.STATISTICS}
        self.source = self.source or {"scale": self._statistics}

    def learn(self, forecast: Forecast, batch: Batch) -> Forecast:
        self._sample = self._sample or ErrorSample(self.feed.total, forecast.point.shape[1:])
        self._sample.add(batch, forecast.point)
        self._statistics["signed"] = self._statistics["signed"] | (batch.truth()[0].amin((0, 1, 2)) < 0).cpu()
        if self._most:
            # The very last window is kept too, so that every step's state ends at the same time.
            origins = np.array(self.feed.origins)
            kept = np.union1d(np.flatnonzero(is_tracked(origins, self._info.horizon))[-self._most :], len(origins) - 1)
            index, bare = (
                send(torch.from_numpy(kept), self._device),
                replace(batch, covariates={}, lagged={}, extras={}),
            )
            self._last.append((origins[kept], replace(forecast, frozen=None).select(index), bare.select(index)))
            while sum(len(each[0]) for each in self._last) - len(self._last[0][0]) >= self._most:
                self._last.popleft()
        return forecast

    def finish_learning(self) -> None:
        if self._sample is None:
            return
        self.source = {"scale": self._statistics, "errors": self._sample.fitted(not self._of_mean)}
        self._sample = None
        if self._last:
            (origins, forecasts, batches), step = zip(*self._last, strict=True), self._calibration(self._info.nodes)
            targets = torch.cat([each.target.where(each.target_mask, torch.nan) for each in batches])
            inputs = map(torch.cat, zip(*map(self._uncalibrated, forecasts, batches), strict=True))
            knots = drive(step, feed := Feed.of_targets(np.concatenate(origins).tolist(), targets), *inputs)
            self._replayed = feed, knots.sort(-1).values, torch.cat([self._support(x).packed() for x in batches])
            self.source |= {"online": finish(step, feed).state(), "known": self.known}
            self._last.clear()

    def replayed(self) -> tuple[Feed, Tensor, Tensor] | None:
        """At the end of a validation, and once: its last windows, with their calibrated knots and their support."""
        self.finish_learning()
        found, self._replayed = self._replayed, None
        return found

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if not self.reads_distribution:
            return forecast
        knots, *others = self._uncalibrated(forecast, batch)
        forecast = replace(forecast, offsets=knots - forecast.point[..., None])
        if self._step is not None:
            knots = drive(self._step, self.feed, knots, *others).sort(-1).values
        support = self._support(batch).packed()
        forecast = replace(forecast, known=self.known, support=support, is_mean=self._of_mean)
        return forecast.with_knots(knots, self.levels, self.mean)

    def _uncalibrated(self, forecast: Forecast, batch: Batch) -> tuple[Tensor, ...]:
        """The knots, and what else the calibration takes."""
        if len(forecast.levels) > 1 and forecast.quantiles is not None:
            knots = distribution.quantiles(forecast.quantiles, self.known, forecast.levels)
        else:
            if (offsets := forecast.offsets) is None:
                if self._errors is None:
                    raise UserError("the intervals have seen none of the model's errors", "give a longer table")
                offsets = self._errors(batch, forecast.point, forecast.unobserved)
            knots = forecast.point[..., None] + offsets
            knots = knots if self.known == KNOTS else distribution.quantiles(knots, self.known)
        support = self._support(batch)
        near = _AT_BOUND * batch.history.abs().amax(1, keepdim=True) * ~support.whole
        return knots, support.floor + near, support.ceiling - near, times_of_day(batch, TIMES_OF_DAY)

    def _support(self, batch: Batch) -> Support:
        """A bound holds unless the window has crossed it, and counts are whole unless the window has a fraction."""
        history = batch.history
        support = self._scale.support(history.amin(1, keepdim=True), history.amax(1, keepdim=True))
        whole = ((history == history.round()) | ~batch.history_mask).all(1, keepdim=True)
        return replace(support, whole=support.whole & whole)

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Score the widest interval as it would be without calibration."""
        if not self.levels or outputs.offsets is None:
            return
        (target, mask), own = batch.truth(), outputs.point[..., None] + outputs.offsets
        ends = distribution.quantiles(own, (self.levels[0], self.levels[-1]), self.known)
        low, high = self._support(batch).nearest(ends).unbind(-1)
        for name, member in batch.domains.items():
            coverage, width = self.static.setdefault(name, (MaskedMoments(), MaskedMoments()))
            coverage.update(((low <= target) & (target <= high)).float()[member], mask[member])
            width.update((high - low)[member], mask[member])

    def findings(self) -> Findings:
        if not self.levels:
            return Findings()
        static = {
            name: {"coverage": float(coverage.compute()[0]), "width": float(width.compute()[0])}
            for name, (coverage, width) in self.static.items()
            if not coverage.compute()[0].isnan()
        }
        return Findings({"intervals": {"level": self.level, "static": static}})

"""A safety net for any model: its forecast is blended with naive ones, by their recent errors.

    weight(naive) / weight(model) = exp(-3) x (the model's recent error / the naive forecast's) ^ 5

Only values observed by a window's origin count as recent errors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from callbacks.findings import Findings, Reporter
from callbacks.naive import fixed_baselines, naive_forecast
from datamodules.batch import Batch
from datamodules.limits import BLENDED_HORIZON
from datamodules.windows import Extra, Windows
from models.core.forecast import Forecast
from models.core.stages import Order, Pass, Phase, Stage
from models.forecaster import Forecaster
from models.losses import L1

_HEAD_START, _SHARPNESS = 3.0, 5.0
_OWN_SHARE = 0.3  # of a node's own errors in the comparison; the rest is the whole network's
_SHORTEST_MEMORY = 8  # steps
_VALUES_AT_ONCE = 2_000_000


class SafetyNet(Stage, Reporter):
    """Blends the forecast with the last value, the last cycle, a rolling seasonal median and damped growth.

    The errors are those of the forecasts from the last two horizons, or 8 steps, before each origin, by the
    model's own loss.

    Args:
        blend: False leaves the forecast as it is, and None follows the model's `blended_by_default`.
    """

    order = Order.BLENDING

    def __init__(self, blend: bool | None = True) -> None:
        self.blend, self._active = blend, False

    def extras(self, model: Forecaster, phase: Phase) -> Sequence[Extra]:
        if not self._on(model):
            return []
        BLENDED_HORIZON.require("--data.horizon", model.info.horizon, ", or --blend false")
        return [extra for naive in fixed_baselines(model.info) for extra in naive.extras()]

    def _on(self, model: Forecaster) -> bool:
        return model.blended_by_default if self.blend is None else self.blend

    def begin(self, walk: Pass) -> None:
        windows, horizon = walk.windows, walk.model.info.horizon
        self._phase, self._memory = walk.phase, max(_SHORTEST_MEMORY, 2 * horizon)
        self._active = self._on(walk.model) and windows.query_times.tolist() == list(range(1, horizon + 1))
        if not self._active:
            return
        self._loss = L1() if walk.model.loss.quantiles else walk.model.loss
        self._naive = fixed_baselines(walk.model.info)
        self._times = np.zeros(0, int)  # the next origins that known errors count at
        self._sums: Tensor | None = None  # of those errors: a row for each of the times
        earlier = self._earlier_origins(windows)
        size = max(1, _VALUES_AT_ONCE // (len(windows.nodes) * (windows.history + 8 * horizon)))
        for first in range(0, len(earlier), size):
            batch = windows.batch(earlier[first : first + size]).to(walk.model.device)
            self._remember(walk.forecast(batch), batch)

    def _earlier_origins(self, windows: Windows) -> np.ndarray:
        """The origins just before a pass, at its own spacing, so that its first window has recent errors too."""
        first, stride = windows.origins[0], np.diff(windows.origins).min(initial=self._memory + 1)
        earlier = np.arange(first, first - self._memory - 1, -(stride if len(windows) > 1 else 1))[:0:-1]
        return earlier[earlier >= windows.run_start[first] + windows.history - 1]

    def apply(self, forecast: Forecast, batch: Batch) -> Forecast:
        if not self._active:
            return forecast
        candidates, recent = self._remember(forecast, batch)
        weights = blend_weights(recent)[:, None]
        change = (weights * (candidates - forecast.point[:, :, None])).sum(2)
        quantiles = forecast.quantiles
        if quantiles is not None:  # they move with the forecast, but not from above 0 to below it
            moved, signed = quantiles + change[..., None], torch.minimum(quantiles[..., 0], candidates.amin(2)) < 0
            quantiles = moved.where(signed[..., None], moved.clamp(min=0))
        return replace(forecast, point=forecast.point + change, quantiles=quantiles)

    def _remember(self, forecast: Forecast, batch: Batch) -> tuple[Tensor, Tensor]:
        """The candidates `[batch, step, candidate, node, channel]`, and the sums of their recent errors at each origin.

        An error is added at once to the sum of every later time at which it counts, so only those sums are kept.
        """
        (target, mask), origins = batch.truth(), batch.origin.cpu().numpy()
        candidates = torch.stack([forecast.point, *(naive_forecast(each, batch) for each in self._naive)], dim=2)
        errors = self._loss(candidates, target[:, :, None].expand_as(candidates)) * mask[:, :, None].float()
        times = np.append(origins, origins[-1] + np.arange(1, self._memory + 1))
        age, steps = (times[:, None] - origins)[..., None], np.arange(1, candidates.shape[1] + 1)
        counted = torch.from_numpy((steps <= age) & (age <= self._memory)).flatten(1).to(errors)
        with torch.autocast(errors.device.type, enabled=False):
            sums = counted @ errors.flatten(0, 1).flatten(1)
            if self._sums is not None:
                sums.addmm_(torch.from_numpy(times[:, None] == self._times).to(sums), self._sums)
        self._times, self._sums = times[len(origins) :], sums[len(origins) :]
        return candidates, sums[: len(origins)].unflatten(1, candidates.shape[2:])

    def findings(self) -> Findings:
        if not self._active or self._phase == "predict":
            return Findings()
        note = "The forecast adapts: it is blended with naive ones by their errors up to each origin. "
        return Findings({"blended": True}, notes=[note + "The frozen scores are the model's own."])


def blend_weights(recent: Tensor) -> Tensor:
    """From sums of recent errors `[batch, candidate, node, channel]` to weights. The first candidate is the model.

    Where nothing was observed yet, or the model made no error, it keeps all the weight.
    """
    pooled = recent.sum(2, keepdim=True)

    def log_ratio(errors: Tensor) -> Tensor:
        floor = 1e-3 * errors[:, :1] + 1e-30
        return ((errors[:, :1] + floor) / (errors + floor)).log()

    logits = _SHARPNESS * torch.lerp(log_ratio(pooled), log_ratio(recent), _OWN_SHARE) - _HEAD_START
    logits = logits.masked_fill(pooled[:, :1] == 0, -torch.inf)
    logits[:, 0] = 0
    return logits.softmax(1)

"""Forecasting each window once, where a run asks for it several times."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from datamodules.batch import Batch
from datamodules.machine.devices import send
from models.core.forecast import Forecast
from models.core.stages import Model, Pass

_MOST_VALUES = 100_000_000


class KeptForecasts(Callback):
    """Keeps a model's own forecasts of the source's windows, for as long as its weights and the data are the same.

    A test starts with the windows of the last validation. This suits a model whose forecast depends on nothing but its
    weights and the window.
    """

    def __init__(self) -> None:
        self._forget()

    def _forget(self) -> None:
        self._kept: dict[int, tuple[Tensor, Tensor | None]] = {}  # by origin: the point and any quantiles, on the CPU
        self._weights: dict[str, Tensor] = {}
        self._walk: Pass | None = None
        self._values = 0

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._forget()

    def begin(self, walk: Pass) -> None:
        """Start a pass. Only the first of a validation or a test adds forecasts, and only a test takes any."""
        self._adds, self._usable = walk.index == 0 and walk.phase != "predict", self._usable_origins(walk)
        if self._adds and not self._usable.all():
            self._forget()
            self._walk, self._info = walk, walk.model.info
            self._weights = {name: each.clone() for name, each in walk.model.state_dict().items()}

    def _usable_origins(self, walk: Pass) -> np.ndarray:
        if walk.phase == "test" and self._walk is not None and walk.model.info is self._info:
            weights = walk.model.state_dict()
            if all(torch.equal(each, weights[name].to(each.device)) for name, each in self._weights.items()):
                return walk.windows.same_inputs(self._walk.windows)
        return np.zeros(walk.windows.steps, bool)

    def forecast(self, model: Model, batch: Batch) -> Forecast:
        """As `model.forecast`, which gets only the windows that are not kept."""
        origins, device = batch.origin.tolist(), batch.history.device
        found = {origin: self._kept[origin] for origin in origins if self._usable[origin] and origin in self._kept}
        if not found:
            return self._added(model.forecast(batch), origins)
        if missing := [window for window, origin in enumerate(origins) if origin not in found]:
            rest = [origins[window] for window in missing]
            found |= _by_origin(
                self._added(model.forecast(batch.select(send(torch.tensor(missing), device))), rest), rest
            )
        point, quantiles = (
            None if parts[0] is None else send(torch.stack(parts), device)
            for parts in zip(*(found[origin] for origin in origins), strict=True)
        )
        assert point is not None
        return Forecast(point, quantiles, model.loss.quantiles)

    def _added(self, forecast: Forecast, origins: list[int]) -> Forecast:
        size = forecast.point.numel() * (1 + len(forecast.levels))
        if self._adds and self._values + size <= _MOST_VALUES:
            self._kept |= _by_origin(forecast, origins)
            self._values += size
        return forecast


def _by_origin(forecast: Forecast, origins: list[int]) -> dict[int, tuple[Tensor, Tensor | None]]:
    """Copies, since a stage may change a forecast in place."""
    point, quantiles = forecast.point.to("cpu", copy=True), forecast.quantiles
    levels = [None] * len(origins) if quantiles is None else quantiles.to("cpu", copy=True).unbind()
    return dict(zip(origins, zip(point, levels, strict=True), strict=True))

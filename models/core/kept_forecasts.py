"""Forecasting each window once, where a run asks for it several times."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from datamodules.batch import Batch
from datamodules.machine.devices import send
from models.core.forecast import Forecast
from models.core.stages import Pass

_MOST_VALUES = 100_000_000


class KeptForecasts(Callback):
    """Keeps a model's own forecasts of the source's windows, for as long as its weights and the data are the same.

    A test starts with the windows of the last validation. This suits a model whose forecast depends on nothing but its
    weights and the window.
    """

    def __init__(self) -> None:
        self._forget()

    def _forget(self) -> None:
        self._kept: dict[int, Forecast] = {}  # by origin, on the CPU
        self._weights: dict[str, Tensor] = {}
        self._walk: Pass | None = None
        self._values = 0

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._forget()

    def begin(self, walk: Pass, distribution: bool) -> None:
        """Start a pass. Only the first of a validation or a test adds forecasts, and only a test takes any."""
        self._adds, self._usable = walk.index == 0 and walk.phase != "predict", self._usable_origins(walk)
        self._wanted = distribution
        if distribution and any(each.offsets is None for each in self._kept.values()):
            self._usable[:] = False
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

    def forecast(self, make: Callable[[Batch], Forecast], batch: Batch) -> Forecast:
        """As `make`, which gets only the windows that are not kept."""
        origins, device = batch.origin.tolist(), batch.history.device
        found = {origin: self._kept[origin] for origin in origins if self._usable[origin] and origin in self._kept}
        if not found:
            return self._added(make(batch), origins)
        if missing := [window for window, origin in enumerate(origins) if origin not in found]:
            rest = [origins[window] for window in missing]
            made = make(batch.select(send(torch.tensor(missing), device)))
            found |= _by_origin(self._added(made, rest), rest)
        parts = [found[origin] if self._wanted else replace(found[origin], offsets=None) for origin in origins]
        return Forecast.joined(parts).map(lambda each: send(each, device))

    def _added(self, forecast: Forecast, origins: list[int]) -> Forecast:
        size = sum(each.numel() for each in (forecast.point, forecast.quantiles, forecast.offsets) if each is not None)
        if self._adds and self._values + size <= _MOST_VALUES:
            self._kept |= _by_origin(forecast, origins)
            self._values += size
        return forecast


def _by_origin(forecast: Forecast, origins: list[int]) -> dict[int, Forecast]:
    """Copies, since a stage may change a forecast in place."""
    copy = forecast.map(lambda each: each.to("cpu", copy=True))
    return {origin: copy.select(slice(window, window + 1)) for window, origin in enumerate(origins)}

"""What a model says about a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch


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
    """

    point: Tensor
    quantiles: Tensor | None = None
    levels: tuple[float, ...] = ()
    frozen: "Forecast | None" = None
    offsets: Tensor | None = None
    mean: Tensor | None = None

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        """The windows of several forecasts in turn, without what is `frozen`."""
        tensors = [each._tensors() for each in parts]
        joined: dict[str, Any] = {name: torch.cat([each[name] for each in tensors]) for name in tensors[0]}
        return replace(parts[0], frozen=None, **joined)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Forecast":
        """The forecast with the same change to each of its tensors."""
        changed: dict[str, Any] = {name: change(each) for name, each in self._tensors().items()}
        return replace(self, frozen=self.frozen and self.frozen.map(change), **changed)

    def select(self, windows: Tensor | slice) -> "Forecast":
        """Some of the windows."""
        return self.map(lambda each: each[windows])

    def first_steps(self, steps: int | None) -> "Forecast":
        """The start of each forecast."""
        return self.map(lambda each: each[:, :steps])

    def as_readings(self, batch: Batch) -> "Forecast":
        """The final forecast of this batch: without knots, and with its nodes' offsets added back."""
        frozen = self.frozen and self.frozen.as_readings(batch)
        return replace(replace(self, frozen=None, offsets=None).map(batch.plus_offset), frozen=frozen)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}

"""What a model says about a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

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
    """

    point: Tensor
    quantiles: Tensor | None = None
    levels: tuple[float, ...] = ()
    frozen: "Forecast | None" = None

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        """The windows of several forecasts in turn, without what is `frozen`."""
        quantiles = [each.quantiles for each in parts if each.quantiles is not None]
        return cls(
            torch.cat([each.point for each in parts]), torch.cat(quantiles) if quantiles else None, parts[0].levels
        )

    def select(self, windows: Tensor | slice) -> "Forecast":
        """Some of the windows."""
        quantiles = None if self.quantiles is None else self.quantiles[windows]
        return Forecast(self.point[windows], quantiles, self.levels, self.frozen and self.frozen.select(windows))

    def as_readings(self, batch: Batch) -> "Forecast":
        """The forecast of this batch with its nodes' offsets added back, where they have any."""
        if batch.offset is None:
            return self
        quantiles = None if self.quantiles is None else batch.plus_offset(self.quantiles)
        return Forecast(
            batch.plus_offset(self.point), quantiles, self.levels, self.frozen and self.frozen.as_readings(batch)
        )

    def first_steps(self, steps: int | None) -> "Forecast":
        """The start of each forecast."""
        quantiles = None if self.quantiles is None else self.quantiles[:, :steps]
        return Forecast(self.point[:, :steps], quantiles, self.levels, self.frozen and self.frozen.first_steps(steps))

"""What a model says about a batch."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(eq=False)
class Forecast:
    """Forecasts in original units and float32. A callback may set the quantiles before they are scored or written.

    Attributes:
        point: `[batch, step, node, channel]`.
        quantiles: `[batch, step, node, channel, level]`, ascending along the last axis.
        levels: The quantiles' levels, ascending.
    """

    point: Tensor
    quantiles: Tensor | None = None
    levels: tuple[float, ...] = ()

    def select(self, windows: Tensor) -> "Forecast":
        """Some of the windows."""
        return Forecast(self.point[windows], None if self.quantiles is None else self.quantiles[windows], self.levels)

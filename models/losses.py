"""Losses. Each gives an error for every value; the Forecaster masks and averages them."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.machine.devices import constant
from datamodules.stored.arguments import Recorded


class Loss(Recorded, ABC):
    """An error for each forecast value.

    Attributes:
        quantiles: The levels that it needs forecasts of; empty for a point forecast.
    """

    quantiles: tuple[float, ...] = ()

    @abstractmethod
    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        """Errors `[batch, step, node, channel]`. A quantile forecast has one more axis than the target."""


class L1(Loss):
    """The absolute error."""

    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        return (forecast - target).abs()


class MSE(Loss):
    """The squared error."""

    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        return (forecast - target).square()


class Huber(Loss):
    """Half the squared error up to `delta`, and linear beyond: a mean that outliers hardly move.

    Args:
        delta: The error at which it turns linear, in the readings' units. A model that trains on scaled errors, as
            Hybrid does, applies it to those.
    """

    def __init__(self, delta: float = 1.0) -> None:
        if not delta > 0:
            raise UserError(f"--model.loss.delta is {delta}", "give an error above 0")
        self.delta = delta

    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        error = (forecast - target).abs()
        within = error.clamp(max=self.delta)
        return within * (error - within / 2)


class Quantile(Loss):
    """The pinball loss, averaged over levels.

    Args:
        quantiles: The levels to forecast. They include 0.5, which is the point forecast.
    """

    def __init__(self, quantiles: tuple[float, ...] = (0.05, 0.5, 0.95)) -> None:
        self.quantiles = tuple(sorted(set(quantiles)))
        if 0.5 not in self.quantiles or self.quantiles[0] <= 0 or self.quantiles[-1] >= 1:
            raise UserError(
                f"{list(quantiles)} are no usable quantile levels",
                "give levels between 0 and 1 that include 0.5, as in [0.05,0.5,0.95]",
            )

    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        return pinball(forecast, target, self.quantiles)


def pinball(forecast: Tensor, target: Tensor, levels: tuple[float, ...]) -> Tensor:
    """The pinball loss of forecasts `[..., level]`, averaged over the levels."""
    level, error = constant(levels, forecast), target[..., None] - forecast
    return torch.maximum(level * error, (level - 1) * error).mean(-1)

"""Losses. Each gives an error for every value, and reduces the observed ones to one number."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.machine.devices import constant
from datamodules.stored.arguments import Recorded
from models.core.distributed import masked_mean, mean_over_ranks

_RELATIVE_WEIGHT = 0.25  # over the mean error. From 0.5 on, the variance would push the smallest errors up.


class Loss(Recorded, ABC):
    """An error for each forecast value.

    Attributes:
        quantiles: The levels that it needs forecasts of; empty for a point forecast.
    """

    quantiles: tuple[float, ...] = ()

    @abstractmethod
    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        """Errors `[batch, step, node, channel]`. A quantile forecast has one more axis than the target."""

    def reduce(self, errors: Tensor, mask: Tensor) -> Tensor:
        """The loss of the errors that the mask keeps, pooled over the ranks' batches. Every rank must call it."""
        return masked_mean(errors, mask)

    @property
    def pointwise(self) -> "Loss":
        """The loss of each value, which decides whether the forecast is a median or a mean."""
        return self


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


class InvariantVariance(Loss):
    """The mean of the errors plus a weight times their variance, which favours doing equally well everywhere.

    It is equation 11 of the MIP paper. In a model's own `losses`, call `reduce(errors, mask)`.

    Args:
        weight: The variance's weight, in the inverse of the errors' units. By default a quarter of the inverse of the
            mean error, which suits readings of any size.
        error: The error of each value. By default L1.
    """

    def __init__(self, weight: float | None = None, error: Loss | None = None) -> None:
        if weight is not None and not 0 <= weight < torch.inf:
            raise UserError(f"the weight of the errors' variance is {weight}", "give one of 0 or more, or none")
        if isinstance(error, InvariantVariance):
            raise UserError("InvariantVariance has no error for each value", "give it L1, MSE, Huber or Quantile")
        self.weight, self.error = weight, error or L1()
        self.quantiles = self.error.quantiles

    def __call__(self, forecast: Tensor, target: Tensor) -> Tensor:
        return self.error(forecast, target)

    @property
    def pointwise(self) -> Loss:
        return self.error

    def reduce(self, errors: Tensor, mask: Tensor) -> Tensor:
        return self.terms(errors, mask)[0]

    def terms(self, errors: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, and the mean and the variance that it is made of."""
        errors, mask = torch.broadcast_tensors(errors.to(torch.promote_types(errors.dtype, torch.float32)), mask)
        mean = masked_mean(errors, mask)
        pooled = mean_over_ranks(mean)  # a variance has zero gradient with respect to the mean
        variance = masked_mean((errors.where(mask, 0) - pooled).square(), mask)
        return mean + self.weight_at(pooled) * variance, mean, variance

    def weight_at(self, mean: Tensor) -> Tensor | float:
        """The variance's weight, where the errors have this mean."""
        return _RELATIVE_WEIGHT / mean.clamp(min=1e-30) if self.weight is None else self.weight


def pinball(forecast: Tensor, target: Tensor, levels: tuple[float, ...]) -> Tensor:
    """The pinball loss of forecasts `[..., level]`, averaged over the levels."""
    level, error = constant(levels, forecast), target[..., None] - forecast
    return torch.maximum(level * error, (level - 1) * error).mean(-1)

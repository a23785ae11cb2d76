"""Forecasts from a window's own last values. They have nothing to train, and they often win."""

from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from models.forecaster import Forecaster
from models.losses import L1


class Persistence(Forecaster):
    """The last value, repeated."""

    transferable = any_query_time = True
    fitted_by = (L1,)

    def forward(self, batch: Batch) -> Tensor:
        return batch.history[:, -1:].expand(-1, batch.query_times.shape[1], -1, -1)


class Drift(Forecaster):
    """The last value, continued at the mean rate of change of the last few steps.

    Args:
        span: How many changes to average, where the history has so many.
    """

    adjustable = None
    transferable = any_query_time = True
    fitted_by = (L1,)

    def __init__(self, span: int = 7, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if span < 1:
            raise UserError(f"Drift's span is {span}", "give --model.span a whole number of at least 1")
        self.span = span

    def forward(self, batch: Batch) -> Tensor:
        span = min(self.span, batch.history.shape[1] - 1)
        last = batch.history[:, -1:]
        rate = (last - batch.history[:, -1 - span, None]) / max(span, 1)
        return last + rate * batch.query_times[:, :, None, None]


class LinearExtrapolation(Drift):
    """The line through the last two values."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(span=1, **kwargs)


class ExponentialSmoothing(Forecaster):
    """An exponentially weighted mean of the history, repeated.

    Args:
        alpha: The weight of the newest value. By default, the best of 0.1, 0.2, ... 1 on the training windows.
    """

    transferable = any_query_time = True
    fitted_by = (L1,)

    def __init__(self, alpha: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if alpha is not None and not 0 < alpha <= 1:
            raise UserError(f"alpha is {alpha}", "give --model.alpha a value above 0 and at most 1")
        self.alpha = alpha

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        if self.alpha is not None or len(train) == 0:
            return {"alpha": torch.tensor(self.alpha or 0.5)}
        cells = (train.history + train.horizon) * len(train.nodes) * len(train.channels)
        batch = train.sample(max(1, min(1024, 4_000_000 // cells)))
        target, mask = batch.truth()
        candidates = torch.linspace(1, 0.1, 10)
        errors = [(_smooth(batch.history, float(alpha)) - target).abs_().mul_(mask).sum() for alpha in candidates]
        return {"alpha": candidates[torch.stack(errors).argmin()].clone()}

    def forward(self, batch: Batch) -> Tensor:
        level = _smooth(batch.history, float(self.info.statistics.get("alpha", self.alpha or 0.5)))
        return level.expand(-1, batch.query_times.shape[1], -1, -1)


def _smooth(history: Tensor, alpha: float) -> Tensor:
    """The level after each value has moved it by `alpha` of the way, starting from the first."""
    ages, last = torch.arange(history.shape[1] - 1, -1, -1, device=history.device), history[:, -1:]
    weights = (1 - alpha) ** ages * torch.where(ages == history.shape[1] - 1, 1, alpha)
    return last + (history - last).mul_(weights[:, None, None]).sum(1, keepdim=True)

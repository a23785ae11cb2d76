"""Growing LightGBM's trees by one of our losses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from models.losses import L1, Loss

_HELD_OUT, _PATIENCE = 0.2, 30  # the latest share of the rows, and how many trees may pass without a gain on them
_SMALLEST_ERROR = 1e-3  # in units of a row's size: a loss's curvature is taken no closer to 0 than this


class TrainingRows(NamedTuple):
    """For each forecast value: its features, what the trees should output, the unit of that, and its origin."""

    features: np.ndarray
    change: np.ndarray
    size: np.ndarray
    origin: np.ndarray

    def select(self, chosen: np.ndarray) -> "TrainingRows":
        return TrainingRows(*(each[chosen] for each in self))


def boosters(lightgbm: Any, settings: dict[str, Any], rows: TrainingRows, loss: Loss) -> Iterator[Any]:
    """One set of trees, or one for each of the loss's quantile levels.

    A mean or an outer quantile follows single rows far more than a median does. So under any loss but L1, the latest
    rows are first held out to choose the number of trees.
    """

    def grow(level: float | None, learnt: TrainingRows, held_out: TrainingRows | None = None, **more: int) -> Any:
        own: dict[str, Any] = {"objective": "quantile", "alpha": level}
        watch: dict[str, Any] = {}
        data = lightgbm.Dataset(learnt.features, learnt.change)
        if level is None:
            own = {"objective": _Reweighted(loss, learnt).slopes, "metric": "None"}
        if held_out is not None:
            watch = {"valid_sets": [data.create_valid(held_out.features, held_out.change)]}
            watch |= {"feval": _Reweighted(loss, held_out).score} if level is None else {}
        return lightgbm.train(settings | own | more, data, **watch)

    if isinstance(loss, L1):
        yield lightgbm.train(settings | {"objective": "l1"}, lightgbm.Dataset(rows.features, rows.change))
        return
    late, count = rows.origin > np.quantile(rows.origin, 1 - _HELD_OUT), settings["num_iterations"]
    for level in loss.quantiles or [None]:
        if late.any():
            trial = grow(level, rows.select(~late), rows.select(late), early_stopping_round=_PATIENCE)
            count = max(1, trial.best_iteration)
        yield grow(level, rows, num_iterations=count)


class _Reweighted:
    """Any loss of the forecast's error as a LightGBM objective, by iteratively reweighted least squares.

    The loss is taken in the readings' units. Each row is divided by its loss at an error of its own size, so that large
    nodes do not drown out small ones.
    """

    def __init__(self, loss: Loss, rows: TrainingRows) -> None:
        self.loss = loss
        self.change, self.size = (torch.tensor(each).double().view(-1, 1, 1, 1) for each in (rows.change, rows.size))
        self.weight = 1 / (self._of(torch.ones_like(self.size)) + self._of(-torch.ones_like(self.size)))

    def _of(self, error: Tensor) -> Tensor:
        return self.loss(error * self.size, torch.zeros_like(error))

    def _error(self, output: np.ndarray) -> Tensor:
        return torch.tensor(output).view_as(self.change) - self.change

    def slopes(self, output: np.ndarray, data: Any) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature of the parabola about 0 that has the loss's slope at each row's error."""
        with torch.inference_mode(False), torch.enable_grad():
            error, size = self._error(output), self.size.clone()
            apart = error.abs().clamp(min=_SMALLEST_ERROR).copysign(error).requires_grad_()
            (slope,) = torch.autograd.grad(self.loss(apart * size, torch.zeros_like(error)).sum(), apart)
        curvature = self.weight * slope / apart.detach()
        return (curvature * error).flatten().numpy(), curvature.flatten().numpy()

    def score(self, output: np.ndarray, data: Any) -> tuple[str, float, bool]:
        """The metric's name and value, and that a higher one is no better."""
        return "loss", float((self.weight * self._of(self._error(output))).mean()), False

"""The scale on which intervals measure errors, and are symmetric."""

from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch
from models.layers.window_scale import WindowScale, from_scale, to_scale

_WIDEST = 3.0  # an interval ends within e^3 times its forecast


class ErrorScale:
    """A batch's `WindowScale`, measured from the forecast. Without a scale, as in format 1, it is the original units.

    Args:
        batch: The windows.
        point: Their forecast.
        scale: The scale of the training data.
        negative: bool `[channel]`, whether the source had a negative reading.
    """

    def __init__(self, batch: Batch, point: Tensor, scale: WindowScale | None, negative: Tensor) -> None:
        self.batch, self.point, self.scale = batch, point, scale
        self.signed = negative.to(point.device) | (batch.history.amin((1, 2), keepdim=True) < 0)
        if scale is not None:
            self.knee = scale.knee(batch.history, scale.usual_size(batch.nodes))[:, None]
            self.span = point.abs() + self.knee

    def errors(self) -> Tensor:
        """The size of each error."""
        target = self.batch.truth()[0]
        return (target - self.point if self.scale is None else to_scale(target, self.point, self.span)).abs()

    def volatility(self) -> Tensor:
        """`[batch, node, channel]`: the mean size of a window's last changes, the latest weighing most."""
        recent = self.batch.history[:, -9:]
        if self.scale is not None:
            recent = to_scale(recent, recent[:, -1:], recent[:, -1:] + self.knee)
        changes = recent.diff(dim=1).abs()
        weights = 0.7 ** torch.arange(changes.shape[1], 0, -1, device=changes.device)
        return (changes * (weights / weights.sum())[:, None, None]).sum(1)

    def drift(self, usual_change: Tensor, deviation: Tensor) -> Any:
        """How far a node may have moved unseen since its last reading: a random walk, up to its standard deviation."""
        mask = self.batch.history_mask
        if self.scale is None:
            return 0.0
        age = (mask.flip(1).cumsum(1) == 0).sum(1, keepdim=True)
        most = (deviation / self.span).log1p()
        return most.where(age == mask.shape[1], (usual_change * age.sqrt()).minimum(most))

    def bounds(self, distances: Tensor) -> Tensor:
        """The values `[..., level]` at signed distances from the forecast. Counts and speeds get no negative bound."""
        point, history = self.point[..., None], self.batch.history
        if self.scale is None:
            values = point + distances
        else:
            values = from_scale(distances.clamp(max=_WIDEST), point, self.span[..., None])
            ceiling = self.scale.ceiling.where(history.amax(1, keepdim=True) <= self.scale.ceiling, torch.inf)
            values = values.minimum(ceiling[..., None].maximum(point))
        return values.maximum(point.clamp(max=0).masked_fill(self.signed[..., None], -torch.inf))

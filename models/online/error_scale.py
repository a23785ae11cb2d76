"""The scale on which intervals measure errors, and are symmetric."""

import torch
from torch import Tensor

from datamodules.batch import Batch
from models.layers.window_scale import WindowScale, from_scale, to_scale

_WIDEST = 3.0  # an interval ends within e^3 times its forecast


class ErrorScale:
    """Some windows' `WindowScale`, measured from their forecast.

    Args:
        batch: The windows. Only their histories are read.
        point: Their forecast.
        scale: The scale of the training data.
    """

    def __init__(self, batch: Batch, point: Tensor, scale: WindowScale) -> None:
        self.history, self.mask, self.point, self.scale = batch.history, batch.history_mask, point, scale
        self.log_offset = scale.log_offset(batch.history, scale.usual_size(batch.nodes))[:, None]
        self.span = point.abs() + self.log_offset

    def errors(self, target: Tensor) -> Tensor:
        """The size of each error."""
        return to_scale(target, self.point, self.span).abs()

    def volatility(self) -> Tensor:
        """`[batch, node, channel]`: the mean size of a window's last changes, the latest weighing most."""
        recent = self.history[:, -9:]
        changes = to_scale(recent, recent[:, -1:], recent[:, -1:] + self.log_offset).diff(dim=1).abs()
        weights = 0.7 ** torch.arange(changes.shape[1], 0, -1, device=changes.device)
        return (changes * (weights / weights.sum())[:, None, None]).sum(1)

    def drift(self, usual_change: Tensor, deviation: Tensor) -> Tensor:
        """How far a node may have moved unseen since its last reading: a random walk, up to its standard deviation."""
        age = (self.mask.flip(1).cumsum(1) == 0).sum(1, keepdim=True)
        most = (deviation / self.span).log1p()
        return most.where(age == self.mask.shape[1], (usual_change * age.sqrt()).minimum(most))

    def bounds(self, distances: Tensor, negative: Tensor) -> Tensor:
        """The values `[..., level]` at signed distances from the forecast.

        A bound is below 0 only in a channel that had a `negative` reading in the source, or has one in the window.
        """
        point, history = self.point[..., None], self.history
        signed = negative.to(point.device) | (history.amin((1, 2), keepdim=True) < 0)
        values = from_scale(distances.clamp(max=_WIDEST), point, self.span[..., None])
        ceiling = self.scale.ceiling.where(history.amax(1, keepdim=True) <= self.scale.ceiling, torch.inf)
        values = values.minimum(ceiling[..., None].maximum(point))
        return values.maximum(point.clamp(max=0).masked_fill(signed[..., None], -torch.inf))

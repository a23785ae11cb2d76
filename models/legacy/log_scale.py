"""One scale for all nodes of a channel."""

import torch
from torch import Tensor, nn

from models.layers.log_scale import squash

_HEADROOM = 3.0  # a forecast stays within e^3 times the largest level that is known


class LogScale(nn.Module):
    """z = squash(x / knee) / unit on `[..., channel]`, where the unit makes the mean change in a step 1."""

    knee: Tensor
    unit: Tensor
    change: Tensor  # the mean change in a step, in original units
    top: Tensor  # the largest size of a reading

    def __init__(self, statistics: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ("knee", "unit", "change", "top"):
            self.register_buffer(name, statistics[name], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return squash(x / self.knee.to(x.device)) / self.unit.to(x.device)  # extras are gathered on the CPU

    def spread(self, x: Tensor) -> Tensor:
        """The size of a typical change at the level x, in original units: dx / dz."""
        return (self.knee + x.abs()) * self.unit

    def move(self, x: Tensor, distance: Tensor) -> Tensor:
        """The value that lies a distance from x on this scale. A distance of 0 gives x exactly."""
        ratio = x / self.knee
        start = torch.where(ratio >= 0, ratio.clamp(min=0).log1p(), -(-ratio).clamp(min=0).log1p())
        limit = start.detach().abs().maximum(squash(self.top / self.knee)) + _HEADROOM
        end = (start + distance * self.unit).clamp(-limit, limit)
        return x + self.knee * (_stretch(end) - _stretch(start))


def _stretch(z: Tensor) -> Tensor:
    """The inverse of `squash`, with the right gradient at 0."""
    return torch.where(z >= 0, z.expm1(), -(-z).expm1())

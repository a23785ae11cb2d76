"""How the intervals of a format-1 checkpoint adapt: by hits and misses alone, for the network and for each node."""

import math

import torch
from torch import Tensor

_SHARED_RATE, _NODE_RATE, _MOST_ADAPTATION = 0.5, 0.03, 8.0


class MissAdaptation:
    """The log factors on the widths, `[step, node, channel, coverage]`. It is used as `Adaptation` is."""

    def __init__(self, shape: torch.Size, coverages: Tensor) -> None:
        self.horizon, self.now, self.coverages = shape[0], -1, coverages
        self.log_factor = coverages.new_zeros(*shape, len(coverages))
        self.pending = coverages.new_zeros(self.horizon, *self.log_factor.shape)  # a ring, by the time of the value
        self.steps = torch.arange(self.horizon, device=coverages.device)
        self.damping = (self.steps + 1.0).rsqrt()[:, None, None, None]

    def factor(self, origin: int) -> Tensor:
        for time in range(self.now + 1, min(origin, self.now + self.horizon) + 1):
            self.log_factor += self.pending[time % self.horizon]
            self.pending[time % self.horizon] = 0
        self.now = origin
        return self.log_factor.clamp_(-_MOST_ADAPTATION, _MOST_ADAPTATION).exp()

    def record(self, size: Tensor, missed: Tensor, mask: Tensor) -> None:
        excess = (missed - (1 - self.coverages)) * mask[..., None]
        shared = excess.sum(1, keepdim=True) / mask[..., None].sum(1, keepdim=True).clamp(min=1)
        shared_rate = _SHARED_RATE * min(1, math.sqrt(excess.shape[1] / 50))
        change = self.damping * (shared_rate * shared + _NODE_RATE * excess)
        self.pending[(self.now + 1 + self.steps) % self.horizon, self.steps] = change

"""Linear maps of a window's trend and of the rest."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class TrendLinear(nn.Module):
    """One linear map of the moving average along the last axis, plus another of what that leaves.

    The average repeats the window's ends. It is linear too, so all three are folded into one product with the input.
    """

    average: Tensor

    def __init__(self, steps: int, outputs: int, kernel: int) -> None:
        super().__init__()
        self.trend, self.rest = nn.Linear(steps, outputs), nn.Linear(steps, outputs)
        read = (torch.arange(steps)[:, None] + torch.arange(kernel) - (kernel - 1) // 2).clamp(0, steps - 1)
        average = torch.zeros(steps, steps).scatter_add(1, read, torch.full(read.shape, 1 / kernel))
        self.register_buffer("average", average, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.rest.weight + (self.trend.weight - self.rest.weight) @ self.average
        return functional.linear(x, weight, self.rest.bias + self.trend.bias)

"""How far training has come, as tensors, so that a compiled or replayed step can follow it."""

import math

import torch
from torch import Tensor, nn


class Progress(nn.Module):
    """The counts of a fit.

    Attributes:
        updates, epoch: How many have been finished.
        planned: How many updates the whole run has.
    """

    updates: Tensor
    epoch: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.planned = math.inf
        for name in ("updates", "epoch"):
            self.register_buffer(name, torch.zeros(()), persistent=False)

    def stretched(self, span: float) -> Tensor:
        """The updates so far, counted faster where the whole run has fewer than `span`."""
        return self.updates * max(1, span / self.planned)

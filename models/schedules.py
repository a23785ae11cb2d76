"""Learning-rate schedules that follow the length of the run."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from datamodules.errors import UserError


class WarmupCosine(LRScheduler):
    """Raise the rate linearly, then lower it along a half cosine that ends with the last step of training.

    Args:
        optimizer: The optimiser.
        warmup: The share of all steps spent rising.
        floor: The final rate, as a share of the peak.
    """

    def __init__(self, optimizer: Optimizer, warmup: float = 0.05, floor: float = 0.01) -> None:
        if not (0 <= warmup <= 1 and 0 <= floor <= 1):
            raise UserError(f"WarmupCosine has a warmup of {warmup} and a floor of {floor}", "give shares from 0 to 1")
        self.warmup, self.floor = warmup, floor
        self.total_steps = 1
        super().__init__(optimizer)

    def span(self, total_steps: int) -> None:
        """Set the length of the run."""
        self.total_steps = max(1, total_steps)
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def load_state_dict(self, state_dict: dict) -> None:
        super().load_state_dict({**state_dict, "total_steps": self.total_steps})  # a resumed run may be longer

    def get_lr(self) -> list:
        rising = self.warmup * self.total_steps
        if self.last_epoch + 1 < rising:
            factor = (self.last_epoch + 1) / rising
        else:
            progress = min(1, max(0, self.last_epoch - rising) / max(1, self.total_steps - rising))
            factor = self.floor + (1 - self.floor) * (1 + math.cos(math.pi * progress)) / 2
        return [rate * factor for rate in self.base_lrs]

"""A model's optimiser and schedule, in the form that Lightning takes."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from lightning.pytorch import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from datamodules.errors import UserError
from models.schedules import WarmupCosine

OptimizerFactory = Callable[[Iterable, float], Optimizer]


def with_schedule(optimizer: Optimizer, scheduler: Any, trainer: Trainer) -> dict[str, Any]:
    """WarmupCosine steps with each update and spans the run. The others step once an epoch."""
    schedule: dict[str, Any] = {"scheduler": scheduler}
    if isinstance(scheduler, WarmupCosine):
        if not 0 <= (steps := trainer.estimated_stepping_batches) < math.inf:
            raise UserError("WarmupCosine needs to know the run's length", "set --trainer.max_epochs or max_steps")
        scheduler.span(int(steps))
        schedule["interval"] = "step"
    elif isinstance(scheduler, ReduceLROnPlateau):
        schedule["monitor"] = "val/loss"
    return {"optimizer": optimizer, "lr_scheduler": schedule}

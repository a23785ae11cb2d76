"""A model's optimiser and schedule, in the form that Lightning takes."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from lightning.pytorch import Trainer
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from datamodules.errors import UserError
from models.schedules import WarmupCosine

OptimizerFactory = Callable[[Iterable, float], Optimizer]


def fused(optimizer: Optimizer) -> Optimizer:
    """Adam or AdamW with one kernel for all weights, unless the user has chosen its implementation.

    The setting goes to the groups. As an argument it would take over float16's unscaling, and so forbid clipping.
    """
    for group in optimizer.param_groups if isinstance(optimizer, Adam) else ():
        unchosen = group["fused"] is None and group["foreach"] is None and not group["differentiable"]
        if unchosen and all((each.is_cpu or each.is_cuda) and each.is_floating_point() for each in group["params"]):
            group["fused"] = True
    return optimizer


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

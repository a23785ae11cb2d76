"""Training in float16: a loss scale that suits the data, and a count of the updates that were really made.

A GradScaler multiplies the loss so that small gradients survive float16, divides the gradients again before they are
clipped, and skips an update whose gradients overflowed. It starts at 65,536 and halves with each skip. That suits a
loss near 1, but ours are in the data's units, and a short run could end before the scale had fallen far enough.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, distributed
from torch.amp import GradScaler
from torch.optim import Optimizer

from datamodules.errors import UserError
from models.core.distributed import rank_count

_LOWEST, _HIGHEST = -96, 63  # exponents of two: the range of the search
_HEADROOM = 4  # in the same units: later gradients may be 16 times the measured ones
_MANY = 0.1  # the share of skipped updates that gets a warning
_FIX = "use --trainer.precision bf16-mixed or 32-true, and check the data for extreme values"


def measure_scale(loss: Tensor, weights: Sequence[Tensor]) -> float:
    """A power of two by which `loss` can be multiplied, with room to spare, before a gradient overflows.

    It bisects by backward passes, which change neither the model nor any random state. All ranks must call it.
    """

    def fits(exponent: int) -> bool:
        gradients = torch.autograd.grad(loss * 2.0**exponent, weights, retain_graph=True, materialize_grads=True)
        return bool(torch.stack([gradient.isfinite().all() for gradient in gradients]).all())

    low, high = _LOWEST, _HIGHEST
    with torch.autocast(loss.device.type, enabled=False):
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if fits(middle) else (low, middle - 1)
    exponent = torch.full((), low - _HEADROOM, device=loss.device)
    if rank_count() > 1:
        distributed.all_reduce(exponent, distributed.ReduceOp.MIN)
    return 2.0 ** int(exponent)


class LossScale:
    """Sets a GradScaler's scale by the first batch, and again after any update that it skipped.

    Attributes:
        skipped: How many of the run's steps made no update.
    """

    def __init__(self, skipped: int = 0, measured: bool = False) -> None:
        self.skipped, self._measured = skipped, measured
        self._applied = False

    def state(self) -> dict[str, Any]:
        """The constructor's arguments for a resumed run."""
        return {"skipped": self.skipped, "measured": self._measured}

    def prepare(self, scaler: GradScaler, loss: Tensor, weights: Iterable[Tensor]) -> None:
        """Call it before each backward pass. Only the first of those that make up one update can change the scale."""
        if not self._measured:
            scale = measure_scale(loss, list(weights))
            scaler.load_state_dict(scaler.state_dict() | {"scale": scale, "_growth_tracker": 0})
            self._measured = True

    def note_step(self, optimizer: Optimizer, *arguments: Any) -> None:
        """An optimiser's step hook. A fused optimiser is stepped after an overflow too, and is told of it."""
        self._applied = not getattr(optimizer, "found_inf", False)

    def finish_step(self) -> None:
        """Call it after the scaler has made or skipped an update."""
        self.skipped += not self._applied
        self._measured, self._applied = self._applied, False

    def require_an_update(self, steps: int) -> None:
        if 0 < steps <= self.skipped:
            raise UserError(f"0 of {steps} updates were made, because every gradient overflowed float16", _FIX)


def skip_warnings(skipped: int, steps: int) -> list[str]:
    """A warning if many of a run's updates were skipped."""
    if skipped <= max(1, _MANY * steps):
        return []
    return [f"{skipped} of {steps} updates were skipped because their gradients overflowed float16: {_FIX}."]

"""The training losses since they were last logged."""

import math

import torch
from torch import Tensor

from datamodules.errors import UserError

NOT_FINITE_FIX = "lower --model.learning_rate or set --trainer.gradient_clip_val, and check the data for extreme values"


def not_finite_fix(half: bool) -> str:
    """What to do about a value that is not finite, where the model may compute in float16."""
    return NOT_FINITE_FIX + half * ". float16 ends at 65,504, so also try --trainer.precision bf16-mixed or 32-true"


class LossLog:
    """Keeps each step's losses on their device, and reads many steps at once, since each read is a host-device sync."""

    def __init__(self) -> None:
        self._unread: list[tuple[str, dict[str, Tensor]]] = []
        self._read: dict[str, list[float]] = {}

    def add(self, losses: dict[str, Tensor], when: str) -> None:
        """Keep one step's losses. `when` names the step in an error."""
        self._unread.append((when, {name: value.detach() for name, value in losses.items()}))

    def check(self, half: bool = False) -> None:
        """Read the new steps, and name the first whose loss is not finite."""
        steps, self._unread = self._unread, []
        if not steps:
            return
        kept = [value for _, losses in steps for value in losses.values()]
        values = map(float, kept if kept[0].is_cpu else torch.stack([x.float().reshape(()) for x in kept]).tolist())
        for when, losses in steps:
            for name in losses:
                self._read.setdefault(name, []).append(next(values))
            if not math.isfinite(self._read["loss"][-1]):
                raise UserError(f"the loss is not finite at {when}", not_finite_fix(half))

    def take_means(self) -> dict[str, float]:
        """The mean of each loss over the steps that were checked since the last call."""
        read, self._read = self._read, {}
        return {name: sum(values) / len(values) for name, values in read.items()}

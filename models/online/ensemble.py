"""The online ensemble: weights for a model and its naive rivals, from their recent errors.

weight(naive) / weight(model) = exp(-3) x (the model's recent error / the naive forecast's) ^ 5
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from models.online.driver import NEVER, OnlineStep, State, copied, is_tracked
from models.online.pending import Pending

_HEAD_START, _SHARPNESS = 3.0, 5.0
_OWN_SHARE = 0.3  # of a node's own errors in the comparison; the rest is the whole network's
_SHORTEST_MEMORY = 8  # steps


class Ensemble(OnlineStep):
    """Sums each candidate's errors over the forecasts from the last two horizons, or 8 steps.

    Args:
        shape: `[step, candidate, node, channel]`.
        loss: The error of each value.
        device: Where the forecasts are.
    """

    def __init__(self, shape: Sequence[int], loss: Callable[[Tensor, Tensor], Tensor], device: torch.device) -> None:
        self.loss, self.pending = loss, Pending(shape[0], device)
        self.memory = max(_SHORTEST_MEMORY, 2 * shape[0])
        # A ring with the errors known so far of each tracked origin.
        self.origins = torch.full((self.memory // self.pending.spacing + 1,), NEVER, device=device)
        self.errors = torch.zeros(len(self.origins), *shape[1:], device=device)

    def update(self, step: int, row: Tensor) -> None:
        if self.pending.waits_for(step):
            candidates, _, due = self.pending.due(step)
            errors = self.loss(candidates, row.nan_to_num().expand_as(candidates))
            errors = errors.where(due[:, None, None, None] & ~row.isnan(), 0)
            slots = self.pending.origins // self.pending.spacing % len(self.origins)
            self.errors.index_add_(0, slots, errors.to(self.errors.dtype))

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """From the candidates to the sums of their recent errors, `[candidate, node, channel]`, for `blend_weights`."""
        if is_tracked(origin, self.pending.horizon):
            slot = origin // self.pending.spacing % len(self.origins)
            self.errors[slot].zero_()
            self.origins[slot].fill_(origin)
            self.pending.add(origin, forecast[0])
        return self.errors.where((self.origins >= origin - self.memory)[:, None, None, None], 0).sum(0)

    def state(self) -> State:
        sums = {"origins": copied(self.origins), "errors": copied(self.errors)}
        return sums | {"now": self.now, "pending": self.pending.state(self.now)}

    def load(self, state: State) -> None:
        self.now, device = state["now"], self.errors.device
        self.origins, self.errors = copied(state["origins"], device), copied(state["errors"], device)
        self.pending.load(state["pending"])


def blend_weights(recent: Tensor) -> Tensor:
    """From sums of recent errors `[batch, candidate, node, channel]` to weights. The first candidate is the model.

    Where nothing was observed yet, or the model made no error, it keeps all the weight.
    """
    pooled = recent.sum(2, keepdim=True)

    def log_ratio(errors: Tensor) -> Tensor:
        floor = 1e-3 * errors[:, :1] + 1e-30
        return ((errors[:, :1] + floor) / (errors + floor)).log()

    logits = _SHARPNESS * torch.lerp(log_ratio(pooled), log_ratio(recent), _OWN_SHARE) - _HEAD_START
    logits = logits.masked_fill(pooled[:, :1] == 0, -torch.inf)
    logits[:, 0] = 0
    return logits.softmax(1)

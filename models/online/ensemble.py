"""The online ensemble: weights for a model and its naive rivals, from their recent errors.

weight(naive) / weight(model) = exp(-3) x (the model's recent error / the naive forecast's) ^ 5

`Stacking` then corrects the blend.
"""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from datamodules.machine.devices import constant
from models.losses import L1, Loss
from models.online.distribution import LOGISTIC_DEVIATION
from models.online.driver import NEVER, OnlineStep, State, copied, is_tracked
from models.online.pending import Pending
from models.online.stacking import Stacking

_HEAD_START, _SHARPNESS = 3.0, 5.0
_OWN_SHARE = 0.3  # of a node's own errors in the comparison; the rest is the whole network's
_SHORTEST_MEMORY = 8  # steps
_WILD, _USUAL_RATE = 5.0, 0.05  # an error is wild from so many times the node's usual, which follows at this rate
_SUMS = ("origins", "errors", "usual")


class Ensemble(OnlineStep):
    """Sums each candidate's errors over the forecasts from the last two horizons, or 8 steps, and blends by those.

    Args:
        shape: `[step, candidate, node, channel]`.
        loss: The error of each value. With the absolute error, `Stacking` corrects the blend.
        device: Where the forecasts are.
    """

    node_axes: ClassVar = {"errors": 2, "usual": 1}

    def __init__(self, shape: Sequence[int], loss: Loss, device: torch.device) -> None:
        (horizon, candidates, nodes, channels), self.loss = shape, loss
        self.pending, self.memory = Pending(horizon, device), max(_SHORTEST_MEMORY, 2 * horizon)
        # A ring with the errors known so far of each tracked origin.
        self.origins = torch.full((self.memory // self.pending.spacing + 1,), NEVER, device=device)
        self.errors = torch.zeros(len(self.origins), *shape[1:], device=device)
        self.usual = torch.zeros(candidates, nodes, channels, device=device)
        self.stacking = Stacking(horizon, self.pending.spacing, candidates, channels, device)
        self._unlearnt = self.stacking.state()

    def update(self, step: int, row: Tensor) -> None:
        if not self.pending.waits_for(step):
            return
        made, lead, due = self.pending.due(step)
        (candidates, blend, correction), value = made.split([self.errors.shape[1], 1, 1], 1), row.nan_to_num()
        observed = due[:, None, None] & ~row.isnan()
        errors = self.loss(candidates, value.expand_as(candidates)).to(self.errors.dtype).where(observed[:, None], 0)
        weight = self._weight(errors.sum(0) / observed.sum(0).clamp(min=1)) * observed
        slots = self.pending.origins // self.pending.spacing % len(self.origins)
        self.errors.index_add_(0, slots, errors * weight[:, None])
        if isinstance(self.loss, L1):
            self.stacking.update(lead, candidates - blend, value - blend[:, 0], correction[:, 0], weight)

    def _weight(self, size: Tensor) -> Tensor:
        """`[node, channel]`, from errors `[candidate, node, channel]`: 1, or less where a node's own are wild.

        A wild reading would else decide the weights of all nodes. What most nodes share is a shock, and counts in full.
        """
        known = self.usual > 0
        shared = (size / self.usual).where(known & (size > 0), torch.nan).nanmedian(1, keepdim=True).values
        kept = size.minimum(_WILD * self.usual * shared.nan_to_num().clamp(min=1)).where(known, size)
        self.usual = torch.lerp(self.usual, kept, _USUAL_RATE * (size > 0)).where(known, kept)
        return (kept / size).nan_to_num_(1.0).amin(0).square_()

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """`[2, step, node, channel]`: the blend, and the candidates' mean distance from it, by their weights."""
        recent = self.errors.where((self.origins >= origin - self.memory)[:, None, None, None], 0).sum(0)
        (candidates,), weights = forecast, blend_weights(recent[None])
        blend = candidates[:, :1] + (weights * (candidates - candidates[:, :1])).sum(1, keepdim=True)
        correction = self.stacking.correction(candidates - blend)[:, None]
        if is_tracked(origin, self.pending.horizon):
            slot = origin // self.pending.spacing % len(self.origins)
            self.errors[slot].zero_()
            self.origins[slot].fill_(origin)
            self.pending.add(origin, torch.cat([candidates, blend, correction], 1))
        low, high = candidates.aminmax(dim=1, keepdim=True)
        # What all nodes taught may be far off at one: after a closure, it would lead back to the seasonal zeros.
        blend = (blend + self.stacking.gate * correction).clamp(low.where(low < 0, low.maximum(blend / 2)), high)
        return torch.stack([blend[:, 0], (self.stacking.reweighted(weights) * (candidates - blend).abs()).sum(1)])

    def state(self) -> State:
        sums = {name: copied(getattr(self, name)) for name in _SUMS}
        return sums | {"now": self.now, "pending": self.pending.state(self.now), "stacking": self.stacking.state()}

    def load(self, state: State) -> None:
        self.now = state["now"]
        self.origins, self.errors, self.usual = (copied(state[name], self.errors.device) for name in _SUMS)
        self.pending.load(state["pending"])
        self.stacking.load(state.get("stacking", self._unlearnt))


def widened(offsets: Tensor, levels: Sequence[float], disagreement: Tensor) -> Tensor:
    """Quantiles `[..., level]` for a mixture: each candidate has these about itself, so their distances add width."""
    median, logistic = offsets[..., levels.index(0.5), None], constant(levels, offsets).logit() / LOGISTIC_DEVIATION
    return median + (offsets - median).hypot(disagreement[..., None] * logistic) * logistic.sign()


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

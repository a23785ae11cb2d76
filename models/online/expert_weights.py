"""Weights for a model and its experts: the convex combination that would have had the lowest recent absolute error.

Forecasts that err apart are best mixed, even where one is the worse (Bates and Granger, 1969). So this is a regression
of the model's errors on each expert's distance from it, and no contest. It is fitted for the whole network, then for
each step, then for each node, and each fit leans on the one before it.
"""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from models.online.driver import NEVER, OnlineStep, State, copied, spacing
from models.online.pending import Pending

MEMORY = 24  # forecasts
_HALF_LIFE = 12  # forecasts
_LEANING = {"network": 2.0, "step": 8.0, "node": 24.0}  # how many forecasts the fit before it counts as
_PARTS = ("origins", "errors", "first")


def learning_interval(horizon: int) -> int:
    """The steps between the origins that it learns from. Their forecasts do not overlap, and pass through any cycle."""
    return (horizon // spacing(horizon) + 1) * spacing(horizon)


class ExpertWeights(OnlineStep):
    """Keeps the errors of the last forecasts that it learnt from, and fits weights to them at each origin.

    Args:
        shape: `[step, node, channel, member]`. The first member is the model.
        device: Where the forecasts are.

    Attributes:
        first: The experts' weights `[channel, expert]` where there is no recent error.
    """

    node_axes: ClassVar = {"errors": 2}

    def __init__(self, shape: Sequence[int], device: torch.device) -> None:
        self.horizon, _, channels, members = shape
        self.interval = learning_interval(self.horizon)
        self.pending = Pending(self.horizon, device, self.interval)
        self.origins = torch.full((MEMORY,), NEVER, device=device)
        self.errors = torch.zeros(MEMORY, *shape, device=device)
        self.first = torch.full((channels, members - 1), 1 / members, device=device)

    def update(self, step: int, row: Tensor) -> None:
        if self.pending.waits_for(step):
            (made,), origin = self.pending.due(step)[0], self.pending.last  # no two forecasts overlap
            self.errors[origin // self.interval % MEMORY, step - origin - 1] = (row[..., None] - made).nan_to_num(0)

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """The weights, in the shape of the members' forecasts."""
        weights = self._fitted(origin)[1]
        if origin % self.interval == 0:
            self.pending.add(origin, *forecast)
            self.errors[slot := origin // self.interval % MEMORY].zero_()
            self.origins[slot].fill_(origin)
        return torch.cat([1 - weights.sum(-1, keepdim=True), weights], -1)

    def settle(self) -> None:
        """Keep the present weights of the network, for whenever the recent errors say little."""
        self.first = self._fitted(self.now)[0]

    def _fitted(self, origin: int) -> tuple[Tensor, Tensor]:
        """The experts' weights for the network, and for each step and node."""
        age = (origin - self.origins) / self.interval
        errors = self.errors.where((age <= MEMORY)[:, None, None, None, None], 0)
        own, distances, size = errors[..., :1], errors[..., :1] - errors[..., 1:], errors.abs().mean(-1, keepdim=True)
        counted = (0.5 ** (age / _HALF_LIFE))[:, None, None, None, None]  # a shock's large errors count in full
        forecasts = (counted * size.any((1, 2), keepdim=True)).sum((0, 1, 2))[..., None]
        network = weights = self.first
        for _ in range(3):  # least squares, reweighted towards the absolute error
            left = (own - (weights * distances).sum(-1, keepdim=True)).abs() + 0.1 * size + 1e-30
            sums = ((distances / left * counted)[..., None] * torch.cat([distances, own], -1)[..., None, :]).sum(0)
            network = _leaning(sums.sum((0, 1)), self.first, _LEANING["network"] / forecasts)
            by_step = _leaning(sums.sum(1, keepdim=True), network, _LEANING["step"] / forecasts)
            by_node = _leaning(sums.sum(0, keepdim=True), network, _LEANING["node"] / forecasts)
            weights = _convex(by_step + by_node - network)
        return _convex(network), weights

    def state(self) -> State:
        parts = {name: copied(getattr(self, name)) for name in _PARTS}
        return parts | {"now": self.now, "pending": self.pending.state(self.now)}

    def load(self, state: State) -> None:
        self.now = state["now"]
        self.pending.load(state["pending"])
        for name in _PARTS:
            setattr(self, name, copied(state[name], self.first.device))


def _leaning(sums: Tensor, prior: Tensor, strength: Tensor) -> Tensor:
    """Between a prior and the solution of the normal equations `[..., expert, expert + 1]`."""
    gram, moment = sums[..., :-1], sums[..., -1:]
    ridge = (0.02 * gram.diagonal(dim1=-2, dim2=-1) + 1e-12).diag_embed()  # experts may be alike
    change = torch.linalg.solve_ex(gram + ridge, moment - gram @ prior[..., None])[0][..., 0]
    return prior + change / (1 + strength)


def _convex(weights: Tensor) -> Tensor:
    return (weights := weights.clamp(min=0)) / weights.sum(-1, keepdim=True).clamp(min=1)

"""Online stacking: a regression of a forecast's errors on how far each candidate lay from it.

The ensemble's weights follow a shock within steps. This learns slowly what helps for months, such as a weekly shape
that training never saw. All nodes share its coefficients, which differ by step and channel.
"""

import torch
from torch import Tensor

from models.online.driver import State, copied

_MEMORY, _PRIOR = 100, 0.05  # in rows, for a horizon of up to 7 steps, and the ridge's share of that
_GATE_RATE, _GATE_RISE = 2.0, 0.1
_TINY = 1e-12
_PARTS = ("gram", "moment", "rows", "coefficients", "gate")


class Stacking:
    """Recursive ridge regression, reweighted towards an absolute loss. Each row of readings counts the same.

    A gate between 0 and 1 scales the correction. It closes while corrections do harm, as in the first days of a shock.
    """

    def __init__(self, horizon: int, spacing: int, candidates: int, channels: int, device: torch.device) -> None:
        self.memory = _MEMORY * max(1, horizon / spacing / 7)
        self.moment = torch.zeros(horizon, channels, candidates, 1, device=device)
        self.gram, self.coefficients = self.moment * self.moment.mT, self.moment.clone()
        self.rows, self.gate = self.moment.new_zeros(horizon, 1, 1, 1), self.moment.new_ones(channels)

    def correction(self, distances: Tensor) -> Tensor:
        """`[step, node, channel]`, before the gate, from the distances `[step, candidate, node, channel]`."""
        return (distances * self.coefficients.movedim(1, -1)).sum(1)

    def reweighted(self, weights: Tensor) -> Tensor:
        """The candidates' shares `[step, candidate, node, channel]` in the corrected blend, less any negative ones."""
        added = self.gate * self.coefficients.movedim(1, -1)
        shares = (weights * (1 - added.sum(1, keepdim=True)) + added).clamp_(min=0)
        return shares / shares.sum(1, keepdim=True)

    def update(self, lead: Tensor, distances: Tensor, error: Tensor, correction: Tensor, weight: Tensor) -> None:
        """Learn from one row. The first axis holds its forecasts, made at the steps `lead` of the horizon.

        Args:
            lead: `[forecast]`.
            distances: `[forecast, candidate, node, channel]`.
            error: `[forecast, node, channel]`, before the correction.
            correction: The one that was made.
            weight: How much each value counts: 0 where there is none.
        """
        error, correction = error * weight, correction * weight
        gain = (error.abs() - (error - correction).abs()).sum((0, 1)) / (correction.abs().sum((0, 1)) + _TINY)
        self.gate = (self.gate + _GATE_RATE * gain + _GATE_RISE).clamp_(0, 1)

        x, y = (distances * weight[:, None]).movedim(3, 1), error.mT[:, :, None]  # [forecast, channel, candidate, node]
        size = x.abs().mean(2, keepdim=True)
        unit = (y.abs() + size).mean(3, keepdim=True) + _TINY
        x, y = x / unit, y / unit
        weighted = x / (1.3 * (y - self.coefficients[lead].mT @ x).abs() + 0.3 * size / unit + 1e-6)
        counted = weight.amax((1, 2)).sign()[:, None, None, None]
        for total, new in ((self.gram, weighted @ x.mT), (self.moment, weighted @ y.mT), (self.rows, 1)):
            total.index_add_(0, lead, counted * (new - total[lead] / self.memory))
        ridge = self.gram.diagonal(dim1=2, dim2=3) * (_PRIOR * self.memory / self.rows[..., 0].clamp(min=1)) + 1e-3
        self.coefficients = torch.linalg.solve_ex(self.gram + ridge.diag_embed(), self.moment)[0]

    def state(self) -> State:
        return {name: copied(getattr(self, name)) for name in _PARTS}

    def load(self, state: State) -> None:
        for name in _PARTS:
            setattr(self, name, copied(state[name], self.gate.device))

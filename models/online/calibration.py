"""How a forecast's quantiles follow the values that arrive.

Each knot's distance from the median is multiplied by exp(level + node + time of day + shock). The four terms learn as
adaptive conformal inference does (Gibbs and Candes, 2021): they rise when too many values pass a knot, and fall when
too few do. A wild value is thus one miss and no more. The shock term is quick, and fades within some steps.
"""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from datamodules.machine.devices import constant
from models.online.driver import OnlineStep, State, copied, is_tracked
from models.online.pending import Pending

TIMES_OF_DAY = 8
_NARROWEST, _WIDEST = -2.0, 3.0  # the bounds of each term, and of their sum
_LEVEL_RATE, _DAY_RATE, _NODE_RATE, _NEW_NODE = 0.05, 0.02, 0.004, 8  # a new node learns at 1 / (8 + its rows)
_SHOCK_RATE, _SHOCK_KEPT = 0.15, 0.85
_FEW = 5  # values that count as no evidence, so that a small network moves the shared terms slowly
_TERMS = ("level", "node", "time_of_day", "shock", "node_rows")


class Calibration(OnlineStep):
    """Corrects the knots of a quantile function, and leaves its median.

    Args:
        shape: `[step, node, channel]`.
        levels: Those of the knots, with the median's.
        whole: `[channel]`, True for counts.
    """

    node_axes: ClassVar = {"node": 0, "node_rows": 0}

    def __init__(self, shape: Sequence[int], levels: Sequence[float], whole: Tensor) -> None:
        (self.horizon, nodes, channels), self.half_count = shape, whole[:, None] / 2
        self.pending, self.median = Pending(self.horizon, whole.device), levels.index(0.5)
        zeros = self.half_count.new_zeros
        self.level = zeros(self.horizon, 1, channels, len(levels))
        self.time_of_day = zeros(TIMES_OF_DAY, 1, channels, 1)
        self.node, self.node_rows, self.shock = zeros(nodes, channels, 1), zeros(nodes, channels, 1), zeros(channels, 1)
        self._side = constant([(each > 0.5) - (each < 0.5) for each in levels], self.level)
        self._beyond = constant([min(each, 1 - each) for each in levels], self.level)
        # Successive forecasts of a long horizon miss together, so each says less.
        self._level_rate = _LEVEL_RATE * (self.pending.spacing / self.horizon / self._beyond).sqrt()
        self._shock_rate = _SHOCK_RATE * min(1, 7 / self.horizon) * 8 / (len(levels) - 1)

    def update(self, step: int, row: Tensor) -> None:
        if not self.pending.waits_for(step):
            return
        made, lead, due = self.pending.due(step)
        (knots, floor, ceiling, _), slot = made.split([len(self._side), 1, 1, 1], -1), made[:, 0, 0, -1].long()
        # By today's terms, not by those of the origin: late feedback would make them swing.
        knots, value = self._corrected(knots, lead, slot), row[..., None]
        within = (knots > floor - self.half_count) & (knots < ceiling + self.half_count)  # the others are point masses
        counted = (due[:, None, None, None] & ~value.isnan() & within) * self._side.abs()
        # A count stands for all that rounds to it, and any value near a knot is partly a miss.
        blur = (0.1 * (knots - knots[..., self.median, None]).abs()).maximum(2 * self.half_count) + 1e-30
        excess = (((value.nan_to_num() - knots) * self._side / blur + 0.5).clamp_(0, 1) - self._beyond) * counted

        by_level = excess.sum(1, keepdim=True) / (counted.sum(1, keepdim=True) + _FEW)
        self.level.index_add_(0, lead, self._level_rate * by_level)
        size, count = excess.sum(3, keepdim=True), counted.mean(3, keepdim=True)
        self.time_of_day.index_add_(0, slot, _DAY_RATE * size.sum(1, keepdim=True) / (count.sum((0, 1)) + _FEW))
        self.time_of_day -= self.time_of_day.mean(0)
        # The nearest forecasts tell most about the present.
        size, count = ((each / (lead + 1)[:, None, None, None]).sum(0) for each in (size, count))
        self.node_rows += count.sign()
        self.node += size / count.clamp(min=1) * (1 / (_NEW_NODE + self.node_rows)).clamp(min=_NODE_RATE)
        self.shock = _SHOCK_KEPT * self.shock + self._shock_rate * size.sum(0) / (count.sum(0) + _FEW)
        for term in (self.level, self.node, self.time_of_day, self.shock):
            term.clamp_(_NARROWEST, _WIDEST)

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """The corrected knots `[step, node, channel, knot]`.

        Args:
            origin: The origin.
            forecast: The knots, the floor and the ceiling as `[1, node, channel]`, and each step's time of day.
        """
        knots, floor, ceiling, slot = forecast
        if is_tracked(origin, self.horizon):
            more = torch.broadcast_tensors(floor, ceiling, slot[:, None, None].to(knots.dtype))
            self.pending.add(origin, torch.cat([knots, torch.stack(more, -1)], -1))
        return self._corrected(knots, slice(None), slot)

    def _corrected(self, knots: Tensor, lead: Tensor | slice, slot: Tensor) -> Tensor:
        term = self.level[lead] + self.time_of_day[slot] + self.shock + self.node
        median = knots[..., self.median, None]
        return torch.addcmul(median, knots - median, term.clamp_(_NARROWEST, _WIDEST).exp_())

    def state(self) -> State:
        terms = {name: copied(getattr(self, name)) for name in _TERMS}
        return terms | {"now": self.now, "pending": self.pending.state(self.now)}

    def load(self, state: State) -> None:
        self.now = state["now"]
        for name in _TERMS:
            setattr(self, name, copied(state[name], self.level.device))
        self.pending.load(state["pending"])

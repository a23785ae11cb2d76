"""Sums over groups of nodes, and the online calibration of their spread."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from datamodules.groups import Groups
from datamodules.machine.devices import constant, send
from models.online.driver import OnlineStep, State, copied
from models.online.pending import Pending

ENOUGH_MEMBERS = 0.8  # the share of a group that must have readings. The others count at their forecasts.
WIDTH_LEVELS = (0.05, 0.1, 0.5, 0.9, 0.95)
_RATE, _FADING, _NARROWEST, _WIDEST = 0.1, 0.01, -1.0, 2.0


class Sums:
    """The groups of some nodes.

    Args:
        groups: The groups.
        nodes: The nodes at hand.
        adds: For each channel, whether it may be summed.
        device: Where the values are.

    Attributes:
        levels: Each group's level, by its name.
    """

    def __init__(self, groups: Groups, nodes: Sequence[str], adds: Sequence[bool], device: torch.device) -> None:
        (self.levels, places), self.adds = groups.among(nodes), np.array(adds)
        self.names = tuple(self.levels)
        self._places = send(torch.from_numpy(places % (len(self.names) + 1)), device)
        self._sizes = self.of(torch.ones(len(nodes), 1, device=device))

    def of(self, values: Tensor, axis: int = -2, nodes: slice = slice(None)) -> Tensor:
        """Each group's sum, in place of the axis of the nodes, or of some of them."""
        (shape := list(values.shape))[axis] = len(self.names) + 1  # the last takes the nodes that are in none
        total = values.new_zeros(shape)
        for places in send(self._places, values.device)[:-1, nodes]:
            total.index_add_(axis, places, values)
        total.select(axis, -2).copy_(values.sum(axis))  # which rounds less over many nodes
        return total.narrow(axis, 0, len(self.names))

    def observed(self, values: Tensor, known: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """The groups' values `[..., group, channel]`, and where enough of their members have readings."""
        enough = self.of(known.to(values.dtype)) >= ENOUGH_MEMBERS * self._sizes - 1e-3
        return self.of(values.where(known, expected)), enough & (constant(self.adds.tolist(), values) > 0)


class GroupWidths(OnlineStep):
    """A factor for the spread of each group's paths, which follows the misses of its 80% and 90% intervals.

    That is adaptive conformal inference. A group has one value at a step, which is too little for the many terms of
    `Calibration`: those made the totals' quantiles worse. The factor fades towards 1.

    Args:
        sums: The groups.
        horizon: The forecasts' steps.
        interval: The steps between the origins that it learns from.
        device: Where the forecasts are.
    """

    def __init__(self, sums: Sums, horizon: int, interval: int, device: torch.device) -> None:
        self.sums, self.share = sums, interval / horizon**1.5
        self.quantiles, self.medians = Pending(horizon, device, interval), Pending(horizon, device, interval)
        self.term = torch.zeros(len(sums.names), len(sums.adds), 1, device=device)

    def update(self, step: int, row: Tensor) -> None:
        if not self.quantiles.waits_for(step):
            return
        (made, _, due), medians = self.quantiles.due(step), self.medians.due(step)[0]
        value, known = self.sums.observed(row.expand_as(medians), ~row.isnan().expand_as(medians), medians)
        levels, median = constant(WIDTH_LEVELS, made), made[..., 2:3]
        side, beyond = (levels - 0.5).sign(), torch.minimum(levels, 1 - levels)
        reach, error = (made - median) * side * self.term.exp(), (value[..., None] - median) * side
        counted = (known & due[:, None, None])[..., None] & (reach > 0) & (made != 0)  # 0 is often a point mass
        missed = ((error - reach) / (0.1 * reach) + 0.5).clamp(0, 1)  # a value near the end is partly a miss
        excess = ((missed - beyond) / (beyond * (1 - beyond)).sqrt()).where(counted, 0).sum((0, 3))[..., None] / 4
        self.term = (self.term * (1 - _FADING * self.share) + _RATE * self.share * excess).clamp(_NARROWEST, _WIDEST)

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """Keep the groups' quantiles at `WIDTH_LEVELS` and the nodes' medians. It returns the present factor."""
        for pending, made in zip((self.quantiles, self.medians), forecast, strict=True):
            pending.add(origin, made)
        return self.term.exp()

    def state(self) -> State:
        pending = {name: getattr(self, name).state(self.now) for name in ("quantiles", "medians")}
        return pending | {"now": self.now, "groups": list(self.sums.names), "term": copied(self.term)}

    def load(self, state: State) -> None:
        """A group that the state lacks starts anew."""
        self.now, rows = state["now"], {name: row for row, name in enumerate(state["groups"])}
        terms = torch.cat([state["term"], torch.zeros(1, *self.term.shape[1:])])
        self.term = copied(terms[[rows.get(name, -1) for name in self.sums.names]], self.term.device)
        for name in ("quantiles", "medians"):
            getattr(self, name).load(state[name] if tuple(rows) == self.sums.names else {})

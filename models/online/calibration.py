"""How intervals follow the errors that arrive.

Three factors multiply a width: the node's recent errors against those of the source, the whole network's latest errors
against that, and the term of adaptive conformal inference (Gibbs and Candes, 2021), which grows after misses.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from datamodules.machine.devices import constant
from models.layers.window_scale import to_scale
from models.online.driver import OnlineStep, State, copied, is_tracked
from models.online.pending import Pending

_NODE_MEMORY, _NODE_FLOOR = 30, 0.03  # in windows, and as a share of the source's errors
_NETWORK_POWER, _LARGEST_ERROR = 0.75, 20.0
_MISS_RATE, _MOST_MISS_TERM = 0.3, 3.0


class Calibration(OnlineStep):
    """The factors on the half-widths of some central intervals.

    Args:
        horizon: Steps out.
        coverages: The share of the values that each interval should hold, ascending.
        seen: `[node, channel]`, how many source errors each node's width rests on. With few it adapts at once.
    """

    def __init__(self, horizon: int, coverages: Sequence[float], seen: Tensor) -> None:
        self.horizon, self.coverages, self.pending = horizon, list(coverages), Pending(horizon, seen.device)
        self.node, self.network = torch.ones_like(seen), seen.new_ones(seen.shape[1])
        self.weight = seen.clamp(min=horizon / 2)
        self.miss_term = seen.new_zeros(horizon, seen.shape[1], len(coverages))
        self._miss_share = 1 - constant(self.coverages, seen)

    def update(self, step: int, row: Tensor) -> None:
        if not self.pending.waits_for(step):
            return
        made, lead, due = self.pending.due(step)
        (point, span, expected, node_factor), radius = made[..., :4].unbind(-1), made[..., 4:]
        error, observed = to_scale(row, point, span).abs(), due[:, None, None] & ~row.isnan()
        counted = observed & ~expected.isnan()
        size = (error / expected).where(counted, 0)  # 1 on average in the source

        count = counted.sum(0)
        self.weight = (self.weight + count).clamp(max=_NODE_MEMORY * self.horizon)
        self.node = self.node + (size.sum(0) - count * self.node) / self.weight.maximum(count)
        # Ten values of each step, or half of the network's, make a new estimate.
        count, against_node = count.sum(0), (size / node_factor).where(counted, 0).clamp(max=_LARGEST_ERROR)
        rate = -(-count / (self.horizon * max(10, len(row) / 2))).expm1()
        self.network = torch.lerp(self.network, against_node.sum((0, 1)) / count.clamp(min=1), rate)

        excess = ((error[..., None] > radius).float() - self._miss_share) * observed[..., None]
        rate = _MISS_RATE * (lead + 1.0).rsqrt()[:, None, None]  # late feedback would swing
        self.miss_term.index_add_(0, lead, rate * excess.sum(1) / observed.sum(1)[..., None].clamp(min=1))
        self.miss_term.clamp_(-_MOST_MISS_TERM, _MOST_MISS_TERM)

    def apply(self, origin: int, *forecast: Tensor) -> Tensor:
        """The adapted half-widths `[step, node, channel, coverage]`.

        Args:
            origin: The origin.
            forecast: The static half-widths, then, as `[step, node, channel]`, the point forecast, the span of its
                scale, and the error that the source leads one to expect. Where that is NaN only hits and misses count.
        """
        (static, point, span, expected), node_factor = forecast, (self.node + _NODE_FLOOR) / (1 + _NODE_FLOOR)
        network = self.network.clamp(min=0.05) ** _NETWORK_POWER
        radius = static * (node_factor * network)[..., None] * self.miss_term[:, None].exp()
        if is_tracked(origin, self.horizon):
            made = torch.stack([point, span, expected, node_factor.expand_as(point)], -1)
            self.pending.add(origin, torch.cat([made, radius], -1))
        return radius

    def state(self) -> State:
        factors = {name: copied(getattr(self, name)) for name in ("node", "network", "weight", "miss_term")}
        return factors | {"now": self.now, "coverages": self.coverages, "pending": self.pending.state(self.now)}

    def load(self, state: State) -> None:
        """From a state with other coverages, the terms for misses are interpolated, and nothing is left pending."""
        self.now, device, theirs = state["now"], self.node.device, state["coverages"]
        self.node, self.network, self.weight = (copied(state[name], device) for name in ("node", "network", "weight"))
        place = torch.tensor(np.interp(self.coverages, theirs, np.arange(len(theirs))), dtype=torch.float32)
        below, above = (state["miss_term"].cpu()[..., each.long()] for each in (place.floor(), place.ceil()))
        self.miss_term = torch.lerp(below, above, place.frac()).to(device)
        self.pending.load(state["pending"] if theirs == self.coverages else {})

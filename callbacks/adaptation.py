"""How intervals follow the errors that arrive. An error counts only once the time of its value has come.

Three factors multiply a width: the node's recent errors against those of the source, the whole network's latest errors
against that, and a term after Gibbs and Candes (2021) that grows after misses and shrinks after hits.
"""

import torch
from torch import Tensor

_NODE_MEMORY, _NODE_FLOOR = 30, 0.03  # in windows, and as a share of the source's errors
_NETWORK_POWER, _LARGEST_ERROR = 0.75, 20.0
_MISS_RATE, _MOST_MISS_TERM = 0.3, 3.0


class Adaptation:
    """The factors on the widths over one pass in time order.

    Args:
        shape: `[step, node, channel]`.
        coverages: The share of the values that each interval should hold.
        seen: `[node, channel]`, how many source errors each node's width rests on. With few it adapts at once.
    """

    def __init__(self, shape: torch.Size, coverages: Tensor, seen: Tensor) -> None:
        (self.horizon, self.nodes, channels), self.coverages, self.now = shape, coverages, -1
        self.node, self.network = torch.ones_like(seen), seen.new_ones(channels)
        self.weight = seen.clamp(min=self.horizon / 2)
        self.miss_term = seen.new_zeros(self.horizon, 1, channels, len(coverages))
        # What waits for its time, in rings that the time of the value indexes.
        self.errors = seen.new_zeros(self.horizon, 3, self.nodes, channels)
        self.misses = seen.new_zeros(self.horizon, *self.miss_term.shape)
        self.steps = torch.arange(self.horizon, device=seen.device)
        self.rate = _MISS_RATE * (self.steps + 1.0).rsqrt()[:, None, None, None]  # late feedback would swing

    def factor(self, origin: int) -> Tensor:
        """`[step, node, channel, coverage]` for a forecast from `origin`, given every value up to it."""
        due = (self.now + 1 + self.steps[: origin - self.now]) % self.horizon
        (count, total, against_node), self.now = self.errors[due].sum(0), origin
        self.weight = (self.weight + count).clamp(max=_NODE_MEMORY * self.horizon)
        self.node = self.node + (total - count * self.node) / self.weight.maximum(count)
        count = count.sum(0)
        # Ten values of each step, or half of the network's, make a new estimate.
        rate = -(-count / (self.horizon * max(10, self.nodes / 2))).expm1()
        self.network = torch.lerp(self.network, against_node.sum(0) / count.clamp(min=1), rate)
        self.miss_term = (self.miss_term + self.misses[due].sum(0)).clamp(-_MOST_MISS_TERM, _MOST_MISS_TERM)
        self.errors[due], self.misses[due] = 0, 0
        network = self.network.clamp(min=0.05) ** _NETWORK_POWER
        return (self._node_factor() * network)[..., None] * self.miss_term.exp()

    def record(self, size: Tensor, missed: Tensor, mask: Tensor) -> None:
        """File the latest forecast's errors, which are 1 on average in the source, and its misses `[..., coverage]`.

        An error that is NaN says nothing of the usual size, and counts as a hit or miss alone.
        """
        slots, counted = (self.now + 1 + self.steps) % self.horizon, mask * ~size.isnan()
        size = size.nan_to_num() * counted
        against_node = (size / self._node_factor()).clamp(max=_LARGEST_ERROR)
        self.errors.index_add_(0, slots, torch.stack([counted, size, against_node], dim=1))
        excess = ((missed - (1 - self.coverages)) * mask[..., None]).sum(1, keepdim=True)
        self.misses[slots, self.steps] = self.rate * excess / mask[..., None].sum(1, keepdim=True).clamp(min=1)

    def _node_factor(self) -> Tensor:
        return (self.node + _NODE_FLOOR) / (1 + _NODE_FLOOR)

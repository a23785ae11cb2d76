"""The learned directed graph of MTGNN and MTGODE, and propagation along it (Wu et al., 2020, sections 4.2 and 4.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from models.layers.learned_walk import LearnedWalk


class DirectedGraphLearner(nn.Module):
    """Links from two embeddings of each node. At most one direction of a pair is linked."""

    def __init__(self, nodes: int, width: int, neighbours: int, saturation: float) -> None:
        super().__init__()
        self.neighbours, self.saturation = min(neighbours, nodes), saturation
        self.embeddings = nn.Parameter(torch.randn(2, nodes, width))
        self.first, self.second = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self) -> Tensor:
        """The weights `[node, node]`, with self-loops added. Call it outside autocast."""
        first = torch.tanh(self.saturation * self.first(self.embeddings[0]))  # equation 1
        second = torch.tanh(self.saturation * self.second(self.embeddings[1]))  # equation 2
        product = first @ second.T
        score = product - product.T
        weight = torch.tanh(self.saturation * score).relu()  # equation 3
        # Many weights saturate at 1. Training breaks such ties at random, and forecasting by the score.
        rank = weight + 0.01 * torch.rand_like(weight) if self.training else score
        kept = torch.zeros_like(weight).scatter_(1, rank.topk(self.neighbours).indices, 1.0)  # equations 4 to 6
        return weight * kept + torch.eye(len(weight), device=weight.device)


class HopSelection(nn.Module):
    """The sum of H(k) W(k) over hops k (equation 8), along the links and against them.

    H(0) is the input, and H(k) = retain H(0) + P H(k - 1) for a walk P (equation 7).
    """

    def __init__(self, inputs: int, outputs: int, hops: int, retain: float = 0.0) -> None:
        super().__init__()
        self.inputs, self.retain = inputs, retain
        self.along, self.against = (nn.Linear((1 + hops) * inputs, outputs) for _ in range(2))

    def forward(self, x: Tensor, walks: Sequence[LearnedWalk]) -> Tensor:
        """Map `[node, ..., inputs]`, given the walk of each direction."""
        along, against = self._by_power(self.along), self._by_power(self.against)
        rows = x.flatten(0, -2)
        total = torch.addmm(self.along.bias + self.against.bias, rows, along[0] + against[0])
        for walk, weights in zip(walks, (along, against), strict=True):
            nested = rows @ weights[-1]  # Horner's rule: P (x C1 + P (x C2 + ...))
            for weight in weights[-2:0:-1]:
                nested = torch.addmm(walk(nested), rows, weight)
            total += walk(nested)
        return total.view(*x.shape[:-1], -1)

    def _by_power(self, layer: nn.Linear) -> tuple[Tensor, ...]:
        """The weight C(k) of each P^k x. That term is in H(k) in full, and in each later state by `retain`."""
        weights = layer.weight.T.unflatten(0, (-1, self.inputs))
        return (weights + self.retain * (weights.sum(0) - weights.cumsum(0))).unbind()

"""The learned directed graph of MTGNN and MTGODE, and propagation along it (Wu et al., 2020, sections 4.2 and 4.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.layers.diffusion import propagate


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
    """The sum of H(k) W(k) over hops k (equation 8), along the links and against them."""

    def __init__(self, inputs: int, outputs: int, hops: int) -> None:
        super().__init__()
        self.inputs = inputs
        self.along, self.against = (nn.Linear((1 + hops) * inputs, outputs) for _ in range(2))

    def forward(self, x: Tensor, propagators: Sequence[Tensor]) -> Tensor:
        """Map `[node, ..., inputs]`, given the matrices that take H(0) = x to H(1), H(2), ... in each direction."""
        terms = torch.cat([x, *(propagate(matrix, x) for matrix in propagators)], dim=-1)
        along, against, own = self.along.weight, self.against.weight, self.inputs
        weight = torch.cat([along[:, :own] + against[:, :own], along[:, own:], against[:, own:]], dim=1)
        return functional.linear(terms, weight, self.along.bias + self.against.bias)

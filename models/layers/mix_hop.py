"""The learned directed graph of MTGNN and MTGODE, and propagation along it (Wu et al., 2020, sections 4.2 and 4.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional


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
        along, against = (layer.weight.T.unflatten(0, (-1, self.inputs)) for layer in (self.along, self.against))
        rows = x.flatten(0, -2)
        own = functional.linear(rows, (along[0] + against[0]).T, self.along.bias + self.against.bias)
        # (P x) W = P (x W): selecting first makes the propagation of every hop and direction one product.
        selected = torch.bmm(rows.expand(len(propagators), -1, -1), torch.cat([along[1:], against[1:]]))
        walks = torch.cat(list(propagators), dim=1)
        return torch.addmm(own.view(len(x), -1), walks, selected.view(walks.shape[1], -1)).view(*x.shape[:-1], -1)

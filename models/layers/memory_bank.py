"""MIP's bank of prototypes, and what is read from it. Equation numbers are those of the MIP paper."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(eq=False)
class Reading:
    """The bank's answer to some features. Its prompts are `scores @ prototypes`.

    Attributes:
        query: Q, `[..., width]`.
        affinity: Q times the transposed prototypes, `[prototype, row]`, with the query's leading axes as rows.
        prototypes: Phi, `[prototype, width]`.
    """

    query: Tensor
    affinity: Tensor
    prototypes: Tensor

    def prompt(self, sign: int = 1) -> Tensor:
        """The invariant prompt (equation 6), or with `sign` -1 the variant one (equation 7)."""
        scores = (self.affinity if sign > 0 else -self.affinity).softmax(dim=0)
        return (scores.T @ self.prototypes).view(self.query.shape)

    def regulariser(self, anchor: Tensor, prototypes: Tensor, margin: float) -> Tensor:
        """Equation 18 as a mean: each anchor is near its best prototype, and by a margin nearer than its second."""
        affinity = self.affinity.detach().T.contiguous()
        best = affinity.max(dim=1, keepdim=True).indices
        second = affinity.scatter(1, best, -torch.inf).max(dim=1, keepdim=True).indices
        anchor = anchor.flatten(0, -2)
        offsets = torch.addmm(prototypes.square().sum(1), anchor, prototypes.T, alpha=-2)  # |h - phi|^2 - |h|^2
        near, far = offsets.gather(1, torch.cat([best, second], dim=1)).unbind(1)
        return (functional.relu(near - far + margin) + near + anchor.square().sum(1)).mean()


class PromptReader(nn.Linear):
    """Turns features into queries (equation 5) and compares them with the prototypes."""

    def forward(self, features: Tensor, prototypes: Tensor) -> Reading:  # type: ignore[override]
        query = super().forward(features)
        return Reading(query, prototypes @ query.flatten(0, -2).T, prototypes)


class CausalGraph(nn.Module):
    """A transition matrix between nodes, each described by two mixtures of the prototypes (equation 12)."""

    def __init__(self, nodes: int, prototypes: int) -> None:
        super().__init__()
        self.mixtures = nn.Parameter(torch.randn(2, nodes, prototypes) * prototypes**-0.5)  # W_A and W_B

    def forward(self, prototypes: Tensor) -> Tensor:
        receivers, senders = self.mixtures @ prototypes
        return (receivers @ senders.T).softmax(dim=1)

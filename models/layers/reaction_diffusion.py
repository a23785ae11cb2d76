"""RDGCN's step, as message passing."""

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from datamodules.batch import Edges


class NeighbourDifferences(MessagePassing):
    """sum_j coefficient_ij (x_j - x_i) + bias_i on `[node, channel, batch]`, over the edges out of or into i."""

    def __init__(self, graph: Edges, channels: int, downstream: bool) -> None:
        super().__init__(aggr="sum", flow="target_to_source" if downstream else "source_to_target", node_dim=0)
        self.coefficient = nn.Parameter(torch.zeros(graph.index.shape[1], channels))
        self.bias = nn.Parameter(torch.zeros(graph.num_nodes, channels))

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.propagate(edge_index, x=x) + self.bias[..., None]

    def message(self, x_i: Tensor, x_j: Tensor) -> Tensor:
        return self.coefficient[..., None] * (x_j - x_i)


class ReactionDiffusion(nn.Module):
    """Explicit Euler steps of the reaction-diffusion equation (7). It has no matrix product, so it stays in float32."""

    def __init__(self, graph: Edges, channels: int, diffusion: bool = True, reaction: bool = True) -> None:
        super().__init__()
        self.diffusion = NeighbourDifferences(graph, channels, downstream=True) if diffusion else None
        self.reaction = NeighbourDifferences(graph, channels, downstream=False) if reaction else None

    def forward(self, last: Tensor, graph: Edges, steps: int) -> Tensor:
        """From `[batch, node, channel]` to `[batch, step, node, channel]`."""
        speed, path = last.permute(1, 2, 0).contiguous(), []  # node-major, so that an edge moves one run of memory
        for _ in range(steps):
            following = speed
            if self.diffusion is not None:
                following = following + self.diffusion(speed, graph.index)
            if self.reaction is not None:
                following = following + torch.tanh(self.reaction(speed, graph.index))
            path.append(speed := following)
        return torch.stack(path).permute(3, 0, 1, 2)

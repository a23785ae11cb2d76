"""The graph attention network (Velickovic et al., 2018), as a baseline of the AutoODE paper."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu
from torch_geometric.nn import GATConv
from torch_geometric.utils import add_self_loops

from datamodules.batch import Edges
from models.baselines.sequence import SlidingModel
from models.core.limits import require_heads


class GAT(SlidingModel):
    """Graph attention forecasts the next step from the windows of a node and its neighbours, again and again.

    Args:
        heads: Attention heads, which divide the width between them.
    """

    def __init__(self, heads: int = 4, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_heads(self.width, heads)
        self.heads = heads

    def build_network(self, length: int, channels: int) -> None:
        widths = [length * channels, *[self.width] * self.layers]
        self.attentions = nn.ModuleList(
            GATConv(before, after // self.heads, self.heads, add_self_loops=False) for before, after in pairwise(widths)
        )
        self.output = nn.Linear(self.width, self.block * channels)

    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        index, _ = add_self_loops(graph.index, num_nodes=graph.num_nodes)
        firsts = torch.arange(0, len(sequence), graph.num_nodes, device=index.device)
        index = (index[:, None] + firsts[:, None]).flatten(1)  # a copy of the graph for each window

        def network(features: Tensor) -> Tensor:
            for attention in self.attentions:
                features = leaky_relu(attention(features, index))
            return self.output(features)

        return self.slide(network, sequence)

"""GraphSAGE (Hamilton, Ying and Leskovec, 2017) on node-major features `[node, ..., feature]`."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import SAGEConv

from datamodules.batch import Edges
from models.layers.diffusion import Support, fixed_support, propagate


class MeanSAGE(SAGEConv):
    """torch-geometric's layer, which here takes the neighbours' mean as one sparse product.

    That stores no message for each edge. Call it as `layer(x, graph)`.
    """

    def propagate(self, edge_index: Edges, size: Any = None, **kwargs: Any) -> Tensor:
        graph, (features, _) = edge_index, kwargs["x"]
        return propagate(graph.cached("neighbour mean", lambda: _neighbour_mean(graph)), features)


def _neighbour_mean(graph: Edges) -> Support:
    source, target = graph.index
    return fixed_support(target, source, 1 / torch.bincount(target)[target], graph.num_nodes)

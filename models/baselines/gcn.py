"""The graph convolutional network (Kipf and Welling, 2017), as a baseline of the AutoODE paper."""

from itertools import pairwise

from torch import Tensor, nn
from torch.nn.functional import leaky_relu
from torch_geometric.nn import GCNConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from datamodules.batch import Edges
from models.baselines.sequence import SlidingModel


class GCN(SlidingModel):
    """Graph convolutions forecast the next step from the windows of a node and its neighbours, again and again."""

    def build_network(self, length: int, channels: int) -> None:
        widths = [length * channels, *[self.width] * self.layers]
        self.convolutions = nn.ModuleList(GCNConv(*pair, normalize=False) for pair in pairwise(widths))
        self.output = nn.Linear(self.width, self.block * channels)

    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        index, weight = graph.cached("gcn_norm", lambda: gcn_norm(graph.index, graph.weight, graph.num_nodes))

        def network(window: Tensor) -> Tensor:
            features = window.unflatten(0, (-1, graph.num_nodes))
            for convolution in self.convolutions:
                features = leaky_relu(convolution(features, index, weight))
            return self.output(features).flatten(0, 1)

        return self.slide(network, sequence)

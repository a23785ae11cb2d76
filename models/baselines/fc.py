"""The autoregressive fully connected baseline of the AutoODE paper (Wang et al., 2021)."""

from torch import Tensor

from datamodules.batch import Edges
from models.baselines.sequence import SlidingModel, perceptron


class FC(SlidingModel):
    """A fully connected network that forecasts the next step from a node's window, again and again."""

    def build_network(self, length: int, channels: int) -> None:
        self.network = perceptron(length * channels, *[self.width] * self.layers, self.block * channels)

    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        return self.slide(self.network, sequence)

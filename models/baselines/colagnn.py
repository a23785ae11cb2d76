"""The cross-location attention graph network.

Deng, Wang, Rangwala, Wang and Ning (2020), "Cola-GNN: cross-location attention based graph neural networks for
long-term ILI prediction".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError
from models.baselines.regional import GraphConvolution, RegionalForecaster
from models.core.limits import require_at_least, require_share
from models.layers.dropout import Dropout


class LocationAttention(nn.Module):
    """How much each location influences each other one: additive attention, blended with geography by a gate."""

    def __init__(self, nodes: int, width: int) -> None:
        super().__init__()
        inner = max(1, width // 2)
        self.sender, self.receiver = nn.Linear(width, inner), nn.Linear(width, inner, bias=False)
        self.score, self.score_bias = nn.Parameter(torch.zeros(inner)), nn.Parameter(torch.zeros(1))
        self.gate, self.gate_bias = nn.Parameter(torch.zeros(nodes, nodes)), nn.Parameter(torch.zeros(1))

    def forward(self, state: Tensor, geography: Tensor) -> Tensor:
        """`[batch, to, from]`, given states `[batch, node, width]` and a matrix `[to, from]`."""
        pairs = functional.elu(self.receiver(state)[:, :, None] + self.sender(state)[:, None])
        attention = functional.normalize(pairs @ self.score + self.score_bias, dim=1)
        gate = torch.sigmoid(attention @ self.gate + self.gate_bias)
        return gate * geography + (1 - gate) * attention


class ColaGNN(RegionalForecaster):
    """A recurrent network decides which regions influence which; their convolved histories pass along those links.

    Args:
        width: The width of the recurrent state and of the first graph layer.
        filters: How many filters each of the two temporal convolutions has.
        graph_width: The width of the second graph layer.
        dropout: The share of the first graph layer's values dropped in training.
        weight_decay: The optimiser's weight decay.
    """

    reads_covariates = True

    def __init__(
        self,
        width: int = 20,
        filters: int = 10,
        graph_width: int = 10,
        dropout: float = 0.2,
        weight_decay: float = 5e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(weight_decay=weight_decay, **kwargs)
        require_at_least(1, width=width, filters=filters, graph_width=graph_width)
        require_share(dropout=dropout)
        self.width, self.filters, self.graph_width, self.drop = width, filters, graph_width, Dropout(dropout)
        self.dense_matrices = 32 * (2 * width + 8)  # for the authors' 32 windows a batch

    def build(self) -> None:
        info, channels, inputs = self.info, self.info.num_channels, self.input_channels
        if info.history < 2:
            raise UserError("ColaGNN's dilated convolution needs a history of 2 steps", "set --data.history 2 or more")
        super().build()
        self.recurrent = nn.RNN(inputs, self.width, batch_first=True)
        self.attention = LocationAttention(info.num_nodes, self.width)
        self.whole = nn.Conv1d(inputs, self.filters, info.history)
        self.dilated = nn.Conv1d(inputs, self.filters, info.history // 2, dilation=2)
        positions = 3 + info.history % 2  # one from the whole convolution, and two or three from the dilated one
        self.first = GraphConvolution(positions * self.filters, self.width)
        self.second = GraphConvolution(self.width, self.graph_width)
        self.output = nn.Linear(self.graph_width + self.width, info.horizon * channels)
        self.initialise()

    def forward(self, batch: Batch) -> Tensor:
        series, by_window = self.series_by_node(batch), (len(batch), -1)
        state = self.recurrent(series.mT)[1][0].unflatten(0, by_window)
        inverse_root = self.borders.sum(0).rsqrt()
        influence = self.attention(state, inverse_root[:, None] * self.borders * inverse_root)
        features = torch.cat([self.whole(series), self.dilated(series)], -1).relu().flatten(1).unflatten(0, by_window)
        features = self.drop(self.first(features, influence).relu())
        features = self.second(features, influence).relu()
        return self.as_forecast(self.output(torch.cat([features, state], dim=-1)))

"""The epidemic graph network.

Xie, Zhang, Li, Zhou and Tan (2022), "EpiGNN: exploring spatial transmission with graph neural network for regional
epidemic forecasting".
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
from models.losses import MSE, Loss

_KERNELS = ((3, 1), (5, 1), (3, 2), (5, 2))  # size and dilation: two for local patterns, two for periodic ones
_REACH = max(1 + (size - 1) * dilation for size, dilation in _KERNELS)


def _unit_rows(x: Tensor) -> Tensor:
    """Each row divided by its length. Dropout can leave a row of zeros, where a length has no second derivative."""
    empty = (x == 0).all(-1, keepdim=True)
    return functional.normalize(x.masked_fill(empty, 1), dim=-1).masked_fill(empty, 0)


class RegionGraph(nn.Module):
    """The region-aware graph: one-way links between regions' features, plus the borders gated by their degrees."""

    def __init__(self, nodes: int, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(width, width), nn.Linear(width, width)
        self.degree_gate = nn.Parameter(torch.zeros(nodes, nodes))

    def forward(self, features: Tensor, borders: Tensor) -> Tensor:
        """`[batch, to, from]` with rows that sum to 1, given features `[batch, node, width]`."""
        affinity = self.first(features).tanh() @ self.second(features).tanh().mT
        temporal = (affinity - affinity.mT).tanh().relu()
        degree = borders.sum(1)
        spatial = torch.sigmoid(self.degree_gate * degree.outer(degree)) * borders
        return functional.normalize(temporal + spatial, p=1, dim=-1)


class EpiGNN(RegionalForecaster):
    """Multi-scale convolutions and each region's transmission risk, passed along a graph learned for each window.

    Args:
        filters: How many filters each of the five temporal convolutions has.
        attention_width: The width of the queries and keys of the global transmission risk.
        layers: How many graph layers.
        autoregressive: Add a linear function of this many of the latest steps.
        dropout: The share of hidden values dropped in training.
        loss: What training lowers. By default MSE.
        weight_decay: The optimiser's weight decay.
    """

    reads_covariates = True

    def __init__(
        self,
        filters: int = 8,
        attention_width: int = 64,
        layers: int = 2,
        autoregressive: int = 0,
        dropout: float = 0.2,
        loss: Loss | None = None,
        weight_decay: float = 5e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(loss=loss or MSE(), weight_decay=weight_decay, **kwargs)
        require_at_least(1, filters=filters, attention_width=attention_width, layers=layers)
        require_share(dropout=dropout)
        self.filters, self.attention_width, self.layers = filters, attention_width, layers
        self.autoregressive, self.drop = autoregressive, Dropout(dropout)
        self.dense_matrices = 128 * 10  # for the authors' 128 windows a batch

    def build(self) -> None:
        info, channels, inputs = self.info, self.info.num_channels, self.input_channels
        if info.history < _REACH:
            raise UserError(
                f"EpiGNN's widest kernel spans {_REACH} steps, and the history has {info.history}",
                f"set --data.history {_REACH} or more",
            )
        if not 0 <= self.autoregressive <= info.history:
            raise UserError(
                f"--model.autoregressive is {self.autoregressive}", f"give 0 to {info.history}, the history's length"
            )
        super().build()
        self.scales = nn.ModuleList(
            nn.Sequential(nn.Conv1d(inputs, self.filters, size, dilation=dilation), nn.BatchNorm1d(self.filters))
            for size, dilation in (*_KERNELS, (info.history, 1))
        )
        width, outputs = self.filters * len(self.scales), info.horizon * channels
        self.query, self.key = nn.Linear(width, self.attention_width), nn.Linear(width, self.attention_width)
        self.global_risk, self.local_risk = nn.Linear(1, width), nn.Linear(1, width)
        self.graph = RegionGraph(info.num_nodes, width)
        self.convolutions = nn.ModuleList(GraphConvolution(width, width) for _ in range(self.layers))
        self.output = nn.Linear(2 * width, outputs)
        self.highway = nn.Linear(self.autoregressive * inputs, outputs) if self.autoregressive else None
        self.initialise()

    def forward(self, batch: Batch) -> Tensor:
        series, by_window = self.series_by_node(batch), (len(batch), -1)
        temporal = torch.cat([scale(series).amax(-1) for scale in self.scales], dim=-1).tanh().unflatten(0, by_window)

        # A region's global risk is its summed attention to all others; its local risk follows its degree.
        attention = self.drop(self.query(temporal)) @ self.drop(self.key(temporal)).mT
        global_risk = self.global_risk(_unit_rows(attention).sum(-1, keepdim=True))
        local_risk = self.local_risk(self.borders.sum(1, keepdim=True))
        features = state = temporal + self.drop(global_risk) + self.drop(local_risk)

        adjacency = self.graph(temporal, self.borders)
        for convolution in self.convolutions:
            state = self.drop(functional.elu(convolution(state, adjacency)))
        output = self.output(torch.cat([state, features], dim=-1))
        if self.highway is not None:
            output = output + self.highway(series[..., -self.autoregressive :].flatten(1)).unflatten(0, by_window)
        return self.as_forecast(output)

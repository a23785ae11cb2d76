"""What the two influenza baselines share: their scaling, their initial weights and their view of the graph."""

from abc import ABC

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.windows.gather import Windows
from models.forecaster import Forecaster


class RegionalForecaster(Forecaster, ABC):
    """Maps each node's training range to [0, 1] and takes its loss there, so that small regions count as large ones."""

    lowest: Tensor
    span: Tensor
    borders: Tensor

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        values = train.observations()[1]
        values = values.where(~values.isnan(), self.info.node_mean)
        lowest, highest = values.aminmax(dim=0)
        return {"lowest": lowest, "span": (highest - lowest).where(highest > lowest, self.info.std)}

    def build(self) -> None:
        """Register the ranges `[node, channel]` and the `[to, from]` matrix of links, each node linked to itself."""
        for name in ("lowest", "span"):
            self.register_buffer(name, self.info.statistics[name].clone(), persistent=False)
        borders = self.info.graph.dense().abs().T + torch.eye(self.info.num_nodes)
        self.register_buffer("borders", borders, persistent=False)

    def initialise(self) -> None:
        """Draw matrices by Glorot's rule, and vectors of length n from U(-1, 1) / sqrt(n)."""
        for weight in self.parameters():
            if weight.ndim > 1:
                nn.init.xavier_uniform_(weight)
            else:
                nn.init.uniform_(weight, -(len(weight) ** -0.5), len(weight) ** -0.5)

    def scale(self, values: Tensor) -> Tensor:
        return (values - self.lowest) / self.span

    def unscale(self, values: Tensor) -> Tensor:
        return values * self.span + self.lowest

    def series_by_node(self, batch: Batch) -> Tensor:
        """The scaled history as `[batch * node, channel, time]`."""
        return self.scaled_history(batch).permute(0, 2, 3, 1).flatten(0, 1)

    def as_forecast(self, output: Tensor) -> Tensor:
        """Turn scaled `[batch, node, step * channel]` into a forecast."""
        return self.unscale(output.unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))

    def errors(self, output: Tensor, batch: Batch) -> Tensor:
        span = self.span[..., None] if self.loss.quantiles else self.span
        return self.loss(self._with_quantiles(output, batch) / span, batch.truth()[0] / self.span)


class GraphConvolution(nn.Linear):
    """`A x W + b`, with a matrix A for each window."""

    def forward(self, x: Tensor, adjacency: Tensor) -> Tensor:  # type: ignore[override]
        """Map `[batch, node, inputs]` to `[batch, node, outputs]` along `[batch, to, from]`."""
        return torch.baddbmm(self.bias, adjacency, nn.functional.linear(x, self.weight))

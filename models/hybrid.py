"""A prior forecast with a small learned correction."""

from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.utils import scatter

from datamodules.batch import Batch
from datamodules.windows import Windows
from models.forecaster import Forecaster


class Hybrid(Forecaster):
    """Persistence plus a correction that starts at zero, is shared by all nodes and sees only differences.

    Args:
        width: The width of the correction's hidden layers.
        node_weights: Learn a few weights for each node. Without them the model runs on any graph.
    """

    def __init__(self, width: int = 64, node_weights: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.width, self.node_weights, self.transferable = width, node_weights, not node_weights

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        change = train.observations(2_000_000)[1].diff(dim=0).abs().nanmean((0, 1))
        return {"unit": change.where(change > 0, self.info.std)}

    def build(self) -> None:
        info, width = self.info, self.width
        self.encoder = nn.Linear(4 * info.history * info.num_channels, width)
        self.embedding = nn.Parameter(torch.zeros(info.num_nodes, 1, width)) if self.node_weights else None
        output = nn.Linear(width, info.horizon * info.num_channels)
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        self.decoder = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), output)

    def forward(self, batch: Batch) -> Tensor:
        last, unit = batch.history[:, -1:], self.info.statistics["unit"].to(self.device)
        own = torch.asinh((batch.history - last) / unit).permute(2, 0, 1, 3).flatten(2)
        start, end = batch.graph.index
        near = [scatter(own[i], j, 0, len(own), "mean") for i, j in ((start, end), (end, start))]
        hidden = self.encoder(torch.cat([own, *near, own.mean(0).expand_as(own)], dim=-1))
        if self.embedding is not None:
            hidden = hidden + self.embedding
        return last + unit * self.decoder(hidden).float().unflatten(2, (self.info.horizon, -1)).permute(1, 2, 0, 3)

"""The Transformer baseline of the AutoODE paper (Wang et al., 2021)."""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Edges
from models.baselines.sequence import SequenceModel
from models.core.limits import require_heads
from models.layers.attention import in_parts


class Transformer(SequenceModel):
    """An encoder attends over a node's history, and a decoder answers one learned query for each future step.

    The paper's decoder goes step by step. This one forecasts all steps at once, and so is trained as it is used.

    Args:
        heads: Attention heads, which divide the width between them.
    """

    reads_covariates = True

    def __init__(self, heads: int = 2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_heads(self.width, heads)
        self.heads = heads

    def build_network(self, length: int, channels: int) -> None:
        width = self.width
        self.embedding, self.output = nn.Linear(self.input_channels, width), nn.Linear(width, channels)
        self.positions = nn.Parameter(0.5 * torch.randn(length, width))
        self.queries = nn.Parameter(0.5 * torch.randn(self.info.horizon, width))
        settings: dict[str, Any] = {"dim_feedforward": 2 * width, "dropout": 0, "batch_first": True, "norm_first": True}
        depth = range(self.layers)
        self.encoder = nn.Sequential(*(nn.TransformerEncoderLayer(width, self.heads, **settings) for _ in depth))
        self.decoder = nn.ModuleList(nn.TransformerDecoderLayer(width, self.heads, **settings) for _ in depth)

    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        return in_parts(self._continue, sequence)

    def _continue(self, sequence: Tensor) -> Tensor:
        memory = self.encoder(self.embedding(sequence) + self.positions)
        future = memory[:, -1:] + self.queries
        for layer in self.decoder:
            future = layer(future, memory)
        return self.output(future)

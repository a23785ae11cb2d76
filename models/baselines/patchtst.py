"""A Transformer over patches of each series.

Nie, Nguyen, Sinthong and Kalagnanam (2023), "A time series is worth 64 words: long-term forecasting with Transformers".
"""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from models.core.limits import require_at_least, require_heads, require_share
from models.forecaster import Forecaster
from models.layers.dropout import Dropout
from models.layers.encoder import EncoderLayer, gelu_with
from models.layers.revin import moments


class PatchTST(Forecaster):
    """A Transformer over patches of one standardised window of one series, shared by all nodes and channels.

    Args:
        patch: The steps of a patch.
        patch_stride: The steps from one patch to the next.
        width: Of a patch's embedding.
        heads: Of the attention.
        feed_forward: The perceptrons' width.
        layers: How many encoder layers.
        dropout: The share of hidden values dropped in training.
        learning_rate: The optimiser's rate.
    """

    transferable = static_step = True

    def __init__(
        self,
        patch: int = 16,
        patch_stride: int = 8,
        width: int = 128,
        heads: int = 16,
        feed_forward: int = 256,
        layers: int = 3,
        dropout: float = 0.2,
        learning_rate: float = 1e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(1, patch=patch, patch_stride=patch_stride, width=width, heads=heads)
        require_at_least(1, feed_forward=feed_forward, layers=layers)
        require_share(dropout=dropout)
        require_heads(width, heads)
        self.patch, self.patch_stride, self.width, self.heads = patch, patch_stride, width, heads
        self.feed_forward, self.layers, self.dropout = feed_forward, layers, dropout

    def build(self) -> None:
        history, sizes = self.info.history, (self.width, self.heads, self.feed_forward, self.dropout)
        # The last value is repeated for one more stride, and for longer where that would still fill no patch.
        steps = torch.arange(max(history + self.patch_stride, self.patch)).clamp(max=history - 1)
        self.register_buffer("patches", patches := steps.unfold(0, self.patch, self.patch_stride), persistent=False)
        self.embed = nn.Linear(self.patch, self.width)
        self.position = nn.Parameter(torch.empty(len(patches), self.width).uniform_(-0.02, 0.02))
        layers = (EncoderLayer(*sizes, gelu_with(self.dropout), nn.BatchNorm1d) for _ in range(self.layers))
        self.encoder = nn.Sequential(Dropout(self.dropout), *layers)
        self.regress = nn.Linear(len(patches) * self.width, self.info.horizon)

    def forward(self, batch: Batch) -> Tensor:
        mean, deviation = moments(history := self.scale(batch.history))
        series = ((history - mean) / deviation).movedim(1, -1)
        hidden = self.encoder(self.embed(series.flatten(0, 2)[:, self.get_buffer("patches")]) + self.position)
        forecast = self.regress(hidden.flatten(1)).unflatten(0, series.shape[:3]).movedim(-1, 1)
        return self.unscale(forecast * deviation + mean)

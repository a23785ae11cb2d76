"""A Transformer whose tokens are whole series.

Liu, Hu, Zhang, Wu, Wang, Ma and Long (2024), "iTransformer: inverted Transformers are effective for time series
forecasting".
"""

from typing import Any

from torch import Tensor, nn

from datamodules.batch import Batch
from models.core.limits import require_at_least, require_heads, require_share
from models.forecaster import Forecaster
from models.layers.dropout import Dropout
from models.layers.encoder import EncoderLayer, gelu_with
from models.layers.revin import moments


class iTransformer(Forecaster):
    """Attention among the standardised windows of all nodes and channels, each of which is one token.

    Args:
        width: Of a series' embedding.
        heads: Of the attention.
        feed_forward: The perceptrons' width.
        layers: How many encoder layers.
        dropout: The share of hidden values dropped in training.
    """

    transferable = static_step = True
    dense_matrices = 1

    def __init__(
        self,
        width: int = 512,
        heads: int = 8,
        feed_forward: int = 512,
        layers: int = 4,
        dropout: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_at_least(1, width=width, heads=heads, feed_forward=feed_forward, layers=layers)
        require_share(dropout=dropout)
        require_heads(width, heads)
        self.width, self.heads, self.feed_forward = width, heads, feed_forward
        self.layers, self.dropout = layers, dropout

    def build(self) -> None:
        sizes = (self.width, self.heads, self.feed_forward, self.dropout)
        self.embed = nn.Linear(self.info.history, self.width)
        layers = (EncoderLayer(*sizes, gelu_with(self.dropout)) for _ in range(self.layers))
        self.encoder = nn.Sequential(Dropout(self.dropout), *layers, nn.LayerNorm(self.width))
        self.regress = nn.Linear(self.width, self.info.horizon)

    def forward(self, batch: Batch) -> Tensor:
        mean, deviation = moments(history := self.scale(batch.history))
        tokens = self.embed(((history - mean) / deviation).flatten(2).mT)
        forecast = self.regress(self.encoder(tokens)).mT.unflatten(2, history.shape[2:])
        return self.unscale(forecast * deviation + mean)

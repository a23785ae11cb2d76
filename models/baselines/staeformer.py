"""A plain Transformer with an embedding for each step of each node.

Liu, Dong, Jiang, Deng, Deng, Chen and Song (2023), "Spatio-temporal adaptive embedding makes vanilla Transformer SOTA
for traffic forecasting".
"""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.time.clock import DAY_OF_WEEK
from models.core.limits import require_at_least, require_heads, require_share
from models.forecaster import Forecaster
from models.layers.day_slots import day_slot, slots_per_day
from models.layers.encoder import EncoderLayer


class STAEformer(Forecaster):
    """Attention over time and then over the nodes, on embeddings of the reading, the calendar and the place.

    Args:
        embedding: The width of the reading's embedding, of the time of day's, and of the weekday's.
        adaptive_embedding: The width of the embedding of each step of each node.
        heads: Of the attention.
        feed_forward: The perceptrons' width.
        layers: How many layers attend over time, and how many over the nodes.
        dropout: The share of hidden values dropped in training.
        weight_decay: The optimiser's weight decay.
    """

    static_step = reads_covariates = True
    dense_matrices = 1

    def __init__(
        self,
        embedding: int = 24,
        adaptive_embedding: int = 80,
        heads: int = 4,
        feed_forward: int = 256,
        layers: int = 3,
        dropout: float = 0.1,
        weight_decay: float = 3e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(weight_decay=weight_decay, **kwargs)
        require_at_least(1, embedding=embedding, adaptive_embedding=adaptive_embedding, heads=heads)
        require_at_least(1, feed_forward=feed_forward, layers=layers)
        require_share(dropout=dropout)
        self.embedding, self.adaptive_embedding, self.layers = embedding, adaptive_embedding, layers
        self.sizes = (3 * embedding + adaptive_embedding, heads, feed_forward, dropout)
        require_heads(self.sizes[0], heads)

    def build(self) -> None:
        info = self.info
        self.embed = nn.Linear(self.input_channels + 2, self.embedding)
        self.time_of_day, self.weekday = (nn.Embedding(count, self.embedding) for count in (slots_per_day(info), 7))
        for table in (self.time_of_day, self.weekday):  # a row that training never sees must not stay as noise
            nn.init.zeros_(table.weight)
        adaptive = torch.empty(info.history, info.num_nodes, self.adaptive_embedding)
        self.adaptive = nn.Parameter(nn.init.xavier_uniform_(adaptive))
        self.over_time, self.over_nodes = (
            nn.Sequential(*(EncoderLayer(*self.sizes) for _ in range(self.layers))) for _ in range(2)
        )
        self.regress = nn.Linear(info.history * self.sizes[0], info.horizon * info.num_channels)

    def forward(self, batch: Batch) -> Tensor:
        history, calendar = self.scaled_history(batch, time_of_day=True), batch.history_calendar[:, :, None]
        (size, steps, nodes, _), weekday = history.shape, calendar[..., DAY_OF_WEEK]
        readings = self.embed(torch.cat([history, weekday[..., None].expand(-1, -1, nodes, -1)], -1))
        slots = day_slot(calendar, self.time_of_day.num_embeddings)
        parts = (readings, self.time_of_day(slots), self.weekday(weekday.long()), self.adaptive)
        hidden = torch.cat([each.to(readings).expand(size, steps, nodes, -1).transpose(1, 2) for each in parts], -1)
        hidden = self.over_time(hidden.flatten(0, 1)).unflatten(0, (size, nodes)).transpose(1, 2)
        hidden = self.over_nodes(hidden.flatten(0, 1)).unflatten(0, (size, steps)).transpose(1, 2)
        return self.unscale(self.regress(hidden.flatten(2)).unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))

"""The spatio-temporal out-of-distribution processor.

Ma, Wang, Wang, Zhou, Wang and Wang (2025), "Robust spatio-temporal centralized interaction for OOD learning".
"""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.time.clock import DAY_OF_WEEK
from models.core.limits import require_at_least, require_heads, require_share
from models.forecaster import Forecaster
from models.layers.day_slots import day_slot, slots_per_day
from models.layers.dropout import Dropout
from models.layers.trend import TrendLinear


def _perceptron(inputs: int, hidden: int, outputs: int, dropout: float) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), Dropout(dropout), nn.Linear(hidden, outputs))


def _mixed(x: Tensor, layers: nn.ModuleList) -> Tensor:
    for layer in layers:
        x = x + layer(x)
    return x


class _Context(nn.Module):
    """Series `[batch, series, width]` send their features to a few learnt units, and read a mixture of those back."""

    def __init__(self, width: int, units: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.units, self.query = nn.Parameter(torch.randn(heads, units, width // heads)), nn.Linear(width, width)
        self.perceptron, self.norm = _perceptron(2 * width, 8 * width, width, dropout), nn.BatchNorm1d(width)

    def forward(self, x: Tensor) -> Tensor:
        query, value = (each.unflatten(-1, (len(self.units), -1)).transpose(1, 2) for each in (self.query(x), x))
        affinity = self.units @ query.mT / query.shape[-1] ** 0.5  # [batch, head, unit, series]
        shared = (affinity.softmax(-2).mT @ (affinity.softmax(-1) @ value)).transpose(1, 2).flatten(2)
        return self.norm((x + self.perceptron(torch.cat([x - shared, shared], -1))).flatten(0, 1)).view(x.shape)


class STOP(Forecaster):
    """A perceptron of each series' history, and a correction through a few context units in place of any links.

    Args:
        width: Of the history's embedding.
        embedding: Of the time of day, and of the weekday.
        layers: How many residual layers each of its two branches has.
        kernel: The steps of the moving average that gives the trend.
        units: How many context units.
        heads: Of the attention to them.
        hidden: The width of the correction's decoder.
        dropout: The share of hidden values dropped in training. The context's perceptron drops twice as many.
        learning_rate: The optimiser's rate.
        weight_decay: The optimiser's weight decay.
    """

    transferable = static_step = True

    def __init__(
        self,
        width: int = 64,
        embedding: int = 32,
        layers: int = 3,
        kernel: int = 3,
        units: int = 8,
        heads: int = 8,
        hidden: int = 256,
        dropout: float = 0.15,
        learning_rate: float = 2e-3,
        weight_decay: float = 1e-5,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, weight_decay=weight_decay, **kwargs)
        require_at_least(1, width=width, embedding=embedding, layers=layers, kernel=kernel)
        require_at_least(1, units=units, heads=heads, hidden=hidden)
        require_share(dropout=dropout)
        require_heads(width + 2 * embedding, heads)
        self.width, self.embedding, self.layers, self.kernel = width, embedding, layers, kernel
        self.units, self.heads, self.hidden, self.dropout = units, heads, hidden, dropout

    def build(self) -> None:
        info, width = self.info, self.width + 2 * self.embedding
        self.embed = TrendLinear(info.history, self.width, self.kernel)
        self.time_of_day, self.weekday = (
            nn.Parameter(nn.init.xavier_uniform_(torch.empty(n, self.embedding))) for n in (slots_per_day(info), 7)
        )
        self.temporal = nn.ModuleList(_perceptron(width, 4 * width, width, self.dropout) for _ in range(self.layers))
        self.spatial = deepcopy(self.temporal)
        self.context = _Context(width, self.units, self.heads, min(2 * self.dropout, 0.9))
        self.regress, self.correct = nn.Linear(width, info.horizon), _perceptron(width, self.hidden, info.horizon, 0)

    def forward(self, batch: Batch) -> Tensor:
        series, now = self.embed(self.scale(batch.history).flatten(2).mT), batch.history_calendar[:, -1:]
        clock = self.time_of_day[day_slot(now, len(self.time_of_day))], self.weekday[now[..., DAY_OF_WEEK].long()]
        embedded = torch.cat([series, *(each.to(series).expand(-1, series.shape[1], -1) for each in clock)], -1)
        own = _mixed(embedded, self.temporal)
        forecast = self.regress(own) + self.correct(_mixed(embedded - self.context(own), self.spatial))
        return self.unscale(forecast.mT.unflatten(2, batch.history.shape[2:]))

"""Spatial and temporal identities.

Shao, Zhang, Wang, Wei and Xu (2022), "Spatial-temporal identity: a simple yet effective baseline for multivariate
time series forecasting".
"""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from datamodules.time.clock import DAY_OF_WEEK, TIME_OF_DAY
from models.core.limits import require_at_least, require_share
from models.forecaster import Forecaster
from models.layers.day_slots import DAY_SECONDS, day_slot, slots_per_day
from models.layers.dropout import Dropout


class STID(Forecaster):
    """A perceptron of each node's own history, told which node, time of day and day of the week it is looking at.

    It does not use the graph. A calendar identity that cannot vary, such as the time of day in weekly data, is left
    out.

    Args:
        width: The width of the history's embedding and of each identity.
        layers: How many residual layers.
        dropout: The share of hidden values dropped in training.
        learning_rate: The optimiser's rate.
        weight_decay: The optimiser's weight decay.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        width: int = 32,
        layers: int = 3,
        dropout: float = 0.15,
        learning_rate: float = 2e-3,
        weight_decay: float = 1e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, weight_decay=weight_decay, **kwargs)
        require_at_least(1, width=width, layers=layers)
        require_share(dropout=dropout)
        self.width, self.layers, self.dropout = width, layers, dropout

    def build(self) -> None:
        info = self.info
        self.slots = slots_per_day(info)
        counts = {"node": info.num_nodes}
        if self.slots > 1:
            counts["time_of_day"] = self.slots
        if info.step_seconds is not None and info.step_seconds < 7 * DAY_SECONDS:
            counts["day_of_week"] = 7
        self.identities = nn.ParameterDict(
            [(name, nn.init.xavier_uniform_(torch.empty(count, self.width))) for name, count in counts.items()]
        )
        self.embed = nn.Linear(info.history * (self.input_channels + 2), self.width)
        hidden = self.width * (1 + len(counts))
        self.encoder = nn.ModuleList(
            nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(), Dropout(self.dropout), nn.Linear(hidden, hidden))
            for _ in range(self.layers)
        )
        self.regress = nn.Linear(hidden, info.horizon * info.num_channels)

    def forward(self, batch: Batch) -> Tensor:
        calendar, nodes = batch.history_calendar, self.info.num_nodes
        clock = torch.stack([calendar[..., TIME_OF_DAY], calendar[..., DAY_OF_WEEK] / 7], dim=-1)
        history = torch.cat([self.scaled_history(batch).transpose(1, 2), clock[:, None].expand(-1, nodes, -1, -1)], -1)
        embedded = self.embed(history.flatten(2))  # [batch, node, width]
        rows = {
            "node": torch.arange(nodes, device=history.device),
            "time_of_day": day_slot(calendar[:, -1:], self.slots),
            "day_of_week": calendar[:, -1:, DAY_OF_WEEK].long(),
        }
        identities = [table[rows[name]].to(embedded).expand_as(embedded) for name, table in self.identities.items()]
        hidden = torch.cat([embedded, *identities], dim=-1)
        for layer in self.encoder:
            hidden = hidden + layer(hidden)
        return self.unscale(self.regress(hidden).unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))

"""The meta-graph convolutional recurrent network.

Jiang, Wang, Yong, Jeph, Chen, Kobayashi, Song, Fukushima and Suzumura (2023), "Spatio-temporal meta-graph learning for
traffic forecasting".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.time.clock import TIME_OF_DAY
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.graph_gru import GraphDecoder, GraphEncoder
from models.training.curricula import scheduled_sample


class MegaCRN(Forecaster):
    """A graph GRU encoder-decoder with a bank of prototypes, which generates the graph and adds to the encoded state.

    The given links are not used.

    Args:
        hidden: The width of the encoder's state.
        layers: The cells stacked in the encoder, and in the decoder.
        hops: The longest walk of a convolution.
        prototypes: How many prototypes the bank holds.
        prototype_width: Their width. The decoder's state is wider than the encoder's by this much.
        separation_weight: The weight of the triplet loss between a query and its two best prototypes.
        compactness_weight: The weight of the squared distance between a query and its best prototype.
        sampling_decay: The larger, the longer training feeds the decoder the truth; 0 never does.
        learning_rate: The optimiser's rate.
    """

    static_step = True
    reads_covariates = True
    dense_matrices = 10

    def __init__(
        self,
        hidden: int = 64,
        layers: int = 1,
        hops: int = 2,
        prototypes: int = 20,
        prototype_width: int = 64,
        separation_weight: float = 0.01,
        compactness_weight: float = 0.01,
        sampling_decay: int = 2000,
        learning_rate: float = 0.01,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(2, prototypes=prototypes)
        require_at_least(1, hidden=hidden, layers=layers, hops=hops, prototype_width=prototype_width)
        require_at_least(0, separation_weight=separation_weight, compactness_weight=compactness_weight)
        require_at_least(0, sampling_decay=sampling_decay)
        self.hidden, self.layers, self.hops, self.sampling_decay = hidden, layers, hops, sampling_decay
        self.prototypes, self.prototype_width = prototypes, prototype_width
        self.separation_weight, self.compactness_weight = separation_weight, compactness_weight

    def build(self) -> None:
        def glorot(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(nn.init.xavier_normal_(torch.empty(rows, columns)))

        nodes, channels = self.info.num_nodes, self.info.num_channels
        self.bank = glorot(self.prototypes, self.prototype_width)
        self.to_query = glorot(self.hidden, self.prototype_width)
        self.source_mix, self.target_mix = glorot(nodes, self.prototypes), glorot(nodes, self.prototypes)
        self.encoder = GraphEncoder(
            self.input_channels, self.hidden, self.layers, supports=2, hops=self.hops, gate_bias=0
        )
        self.decoder = GraphDecoder(
            channels, self.hidden + self.prototype_width, self.layers, 2, self.hops, gate_bias=0, covariates=1
        )

    def forward(self, batch: Batch) -> Tensor:
        return self._unroll(batch)[0]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        output, query, attention = self._unroll(batch.inputs(), scheduled_sample(self, batch, self.sampling_decay))
        best, second = self.bank.detach()[attention.topk(2).indices].unbind(-2)
        query = query.to(best.dtype)
        forecast = self.task_loss(output, batch)
        separation = functional.triplet_margin_loss(query, best, second, margin=1.0)
        compactness = functional.mse_loss(query, best)
        loss = forecast + self.separation_weight * separation + self.compactness_weight * compactness
        return {"loss": loss, "forecast": forecast, "separation": separation, "compactness": compactness}

    def meta_graph(self) -> list[Tensor]:
        """Transition matrices in both directions, from node embeddings that are mixtures of the prototypes."""
        with torch.autocast(self.device.type, enabled=False):
            affinity = ((self.source_mix @ self.bank) @ (self.target_mix @ self.bank).T).relu()
            return [affinity.softmax(-1), affinity.T.softmax(-1)]

    def _unroll(self, batch: Batch, teacher: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The forecast, each node's query, and its attention to the prototypes."""
        encoded = self.encoder(self.scaled_history(batch), self.meta_graph())[-1]
        query = encoded.value @ self.to_query
        attention = (query @ self.bank.T).softmax(-1)
        state = encoded.like(torch.cat([encoded.value, attention @ self.bank], dim=-1))
        clock = batch.query_calendar[..., TIME_OF_DAY, None]
        return self.unscale(self.decoder([state] * self.layers, self.info.horizon, teacher, clock)), query, attention

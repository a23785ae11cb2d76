"""Graph for time series.

Shang, Chen and Bi (2021), "Discrete graph structure learning for forecasting multiple time series".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.graph_gru import GraphDecoder, GraphEncoder
from models.training.curricula import scheduled_sample

_KERNEL = 10  # of the feature extractor's two convolutions


class GTS(Forecaster):
    """A DCRNN on a random graph, whose links' probabilities are learned from the nodes' whole training series.

    Training draws a graph for each update; forecasts use the expected graph. The given links are not used.
    The checkpoint holds the training series.

    Args:
        hidden: The width of a state.
        layers: The cells stacked in the encoder, and in the decoder.
        hops: The longest random walk of a convolution.
        embedding: The width of a node's features.
        series_steps: The most training steps, the latest, that the features are taken from.
        temperature: Of the Gumbel relaxation that gives a drawn graph its gradient.
        neighbours: The prior graph links each node to this many with the most similar series.
        prior_weight: The weight of the cross entropy between the probabilities and the prior graph.
        sampling_decay: The larger, the longer training feeds the decoder the truth; 0 never does.
        learning_rate: The optimiser's rate.
    """

    static_step = True
    summarised_by = ("series_steps",)
    reads_covariates = True

    def __init__(
        self,
        hidden: int = 64,
        layers: int = 1,
        hops: int = 3,
        embedding: int = 100,
        series_steps: int = 40_000,
        temperature: float = 0.5,
        neighbours: int = 10,
        prior_weight: float = 1.0,
        sampling_decay: int = 2000,
        learning_rate: float = 0.005,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(2 * _KERNEL - 1, series_steps=series_steps)
        require_at_least(1, hidden=hidden, layers=layers, hops=hops, embedding=embedding, neighbours=neighbours)
        require_at_least(1e-6, temperature=temperature)
        require_at_least(0, prior_weight=prior_weight, sampling_decay=sampling_decay)
        self.hidden, self.layers, self.hops, self.sampling_decay = hidden, layers, hops, sampling_decay
        self.embedding, self.series_steps, self.temperature = embedding, series_steps, temperature
        self.neighbours, self.prior_weight = neighbours, prior_weight
        self.dense_matrices = 3 * embedding + 12

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        _, values = train.observations(most=self.series_steps * self.info.num_nodes * self.info.num_channels)
        return {"series": ((values - self.info.mean) / self.info.std).nan_to_num().permute(1, 2, 0).contiguous()}

    def build(self) -> None:
        series = self.info.statistics["series"]
        nodes, channels, steps = series.shape
        if nodes < 2 or steps < 2 * _KERNEL - 1:
            raise UserError(
                f"GTS cannot learn a graph from {nodes} node(s) and {steps} training steps",
                f"give it at least 2 nodes and {2 * _KERNEL - 1} training steps, or use DCRNN",
            )
        self.series: Tensor
        self.prior: Tensor
        self.register_buffer("series", series, persistent=False)
        self.register_buffer("prior", _most_similar(series, min(self.neighbours, nodes - 1)), persistent=False)
        # Its input never changes, so running statistics would only lag behind those of the batch.
        self.extractor = nn.Sequential(
            nn.Conv1d(channels, 8, _KERNEL),
            nn.ReLU(),
            nn.BatchNorm1d(8, track_running_stats=False),
            nn.Conv1d(8, 16, _KERNEL),
            nn.ReLU(),
            nn.BatchNorm1d(16, track_running_stats=False),
            nn.Flatten(),
            nn.Linear(16 * (steps - 2 * (_KERNEL - 1)), self.embedding),
            nn.ReLU(),
            nn.BatchNorm1d(self.embedding, track_running_stats=False),
        )
        self.pair = nn.Linear(2 * self.embedding, self.embedding)
        self.link = nn.Linear(self.embedding, 2)
        self.encoder = GraphEncoder(self.input_channels + 1, self.hidden, self.layers, supports=1, hops=self.hops)
        self.decoder = GraphDecoder(channels, self.hidden, self.layers, supports=1, hops=self.hops)

    def forward(self, batch: Batch) -> Tensor:
        return self._unroll(batch, self.link_logits().sigmoid())

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        logits = self.link_logits()
        teacher = scheduled_sample(self, batch, self.sampling_decay)
        forecast = self.task_loss(self._unroll(batch.inputs(), self.draw_links(logits), teacher), batch)
        prior = functional.binary_cross_entropy_with_logits(logits, self.prior)
        return {"loss": forecast + self.prior_weight * prior, "forecast": forecast, "prior": prior}

    def link_logits(self) -> Tensor:
        """The log odds `[from, to]` of each link."""
        features = self.extractor(self.series)
        # The first layer is linear in each end of a pair, so it runs once for each node.
        of_target, of_source = self.pair.weight.chunk(2, dim=1)
        pairs = functional.linear(features, of_source, self.pair.bias)[:, None] + features @ of_target.T
        linked, unlinked = self.link(pairs.relu_()).to(self.series.dtype).unbind(-1)
        return linked - unlinked

    def draw_links(self, logits: Tensor) -> Tensor:
        """A graph of zeros and ones, with the gradient of its Gumbel relaxation (section 3.1)."""
        noise = torch.rand_like(logits).logit(eps=1e-7)  # the difference of two Gumbel variables
        relaxed = torch.sigmoid((logits + noise) / self.temperature)
        return relaxed.detach().round() + (relaxed - relaxed.detach())

    def _unroll(self, batch: Batch, links: Tensor, teacher: tuple[Tensor, Tensor] | None = None) -> Tensor:
        links = links.diagonal_scatter(links.new_ones(len(links)))
        walk = (links / links.sum(1, keepdim=True)).T.contiguous()
        states = self.encoder(self.scaled_history(batch, time_of_day=True), [walk])
        return self.unscale(self.decoder(states, self.info.horizon, teacher))


def _most_similar(series: Tensor, count: int) -> Tensor:
    """Ones from each node to the `count` others whose series are at the smallest angle to its own."""
    unit = functional.normalize(series.flatten(1))
    similarity = (unit @ unit.T).fill_diagonal_(-torch.inf)
    return torch.zeros_like(similarity).scatter_(1, similarity.topk(count).indices, 1.0)

"""The diffusion convolutional recurrent neural network.

Li, Yu, Shahabi and Liu (2018), "Diffusion convolutional recurrent neural network: data-driven traffic forecasting".
"""

from typing import Any

from torch import Tensor

from datamodules.batch import Batch
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.diffusion import random_walks
from models.layers.graph_gru import GraphDecoder, GraphEncoder
from models.training.curricula import scheduled_sample


class DCRNN(Forecaster):
    """An encoder and a decoder of GRUs that diffuse along and against the links, trained by scheduled sampling.

    Args:
        hidden: The width of a state.
        layers: The cells stacked in the encoder, and in the decoder.
        hops: The longest random walk of a convolution.
        sampling_decay: The larger, the longer training feeds the decoder the truth; 0 never does.
        learning_rate: The optimiser's rate.
    """

    static_step = True
    transferable = reads_covariates = True

    def __init__(
        self,
        hidden: int = 64,
        layers: int = 2,
        hops: int = 2,
        sampling_decay: int = 2000,
        learning_rate: float = 0.01,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(1, hidden=hidden, layers=layers)
        require_at_least(0, hops=hops, sampling_decay=sampling_decay)
        self.hidden, self.layers, self.hops, self.sampling_decay = hidden, layers, hops, sampling_decay

    def build(self) -> None:
        channels = self.info.num_channels
        self.encoder = GraphEncoder(self.input_channels + 1, self.hidden, self.layers, supports=2, hops=self.hops)
        self.decoder = GraphDecoder(channels, self.hidden, self.layers, supports=2, hops=self.hops)

    def forward(self, batch: Batch) -> Tensor:
        return self._unroll(batch)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        output = self._unroll(batch.inputs(), scheduled_sample(self, batch, self.sampling_decay))
        return {"loss": self.task_loss(output, batch)}

    def _unroll(self, batch: Batch, teacher: tuple[Tensor, Tensor] | None = None) -> Tensor:
        states = self.encoder(self.scaled_history(batch, time_of_day=True), random_walks(batch.graph))
        return self.unscale(self.decoder(states, self.info.horizon, teacher))

"""Graph WaveNet.

Wu, Pan, Long, Jiang and Zhang (2019), "Graph WaveNet for deep spatial-temporal graph modeling".
"""

import math
from typing import Any

from torch import Tensor

from datamodules.batch import Batch
from models.core.limits import require_at_least, require_share
from models.forecaster import Forecaster
from models.layers.wavenet import WaveNet


class GraphWaveNet(Forecaster):
    """Gated dilated convolutions along time, and diffusion along the graph and along a learned one.

    Args:
        width: The residual and dilation channels.
        skip_width: The skip channels.
        end_width: The hidden channels of the output layers.
        blocks: How often the dilations start again from 1.
        layers: Layers in a block; the model reads 1 + blocks * (2^layers - 1) steps. By default 2, or more where
            the history needs them.
        hops: Diffusion steps in each layer.
        embedding: The size of the node embeddings that give the learned graph; 0 leaves that graph out.
        dropout: The share dropped after each graph convolution.
        time_of_day: Read the time of day as one more channel.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        width: int = 32,
        skip_width: int = 256,
        end_width: int = 512,
        blocks: int = 4,
        layers: int | None = None,
        hops: int = 2,
        embedding: int = 10,
        dropout: float = 0.3,
        time_of_day: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        sizes = {"width": width, "skip_width": skip_width, "end_width": end_width, "blocks": blocks, "hops": hops}
        require_at_least(1, **sizes, layers=1 if layers is None else layers)
        require_at_least(0, embedding=embedding)
        require_share(dropout=dropout)
        self.sizes = {**sizes, "embedding": embedding}
        self.layers, self.dropout, self.time_of_day = layers, dropout, time_of_day
        self.dense_matrices = 5 if embedding else 0
        self.transferable = not embedding

    def build(self) -> None:
        info = self.info
        layers = self.layers or max(2, math.ceil(math.log2(1 + (info.history - 1) / self.sizes["blocks"])))
        shape = info.num_nodes, self.input_channels + self.time_of_day, info.horizon, info.num_channels
        self.network = WaveNet(*shape, layers=layers, dropout=self.dropout, **self.sizes)

    def forward(self, batch: Batch) -> Tensor:
        history = self.scaled_history(batch, self.time_of_day).permute(2, 1, 0, 3)
        return self.unscale(self.network(history, batch.graph))

"""Multivariate time series forecasting with graph neural networks.

Wu, Pan, Long, Jiang, Chang and Zhang (2020), "Connecting the dots: multivariate time series forecasting with graph
neural networks".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.limits import REACH
from models.core.limits import require_at_least, require_share
from models.forecaster import Forecaster
from models.layers.dropout import Dropout
from models.layers.learned_walk import LearnedWalk
from models.layers.mix_hop import DirectedGraphLearner, HopSelection
from models.layers.temporal_convolution import GatedInception, inception_field
from models.training.curricula import growing_horizon_loss


class MTGNN(Forecaster):
    """Dilated inception layers in turn with mix-hop propagation on a learned graph. The given links are not used.

    Args:
        hidden: The width of a layer, a multiple of 4.
        skip: The width of the skip connections.
        head: The width of the output layer.
        layers: How many layers there are.
        hops: The depth of a propagation.
        retain: The share of its own input that a node keeps at each hop.
        embedding: The width of a node's embeddings.
        neighbours: The most links that a node keeps.
        saturation: The slope of the graph learner's tanh.
        dilation_growth: The ratio of a layer's dilation to the one before.
        dropout: The share of features that training drops.
        curriculum: Training scores one more step ahead after this many updates; 0 scores all from the start.
        weight_decay: The optimiser's weight decay.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        hidden: int = 32,
        skip: int = 64,
        head: int = 128,
        layers: int = 3,
        hops: int = 2,
        retain: float = 0.05,
        embedding: int = 40,
        neighbours: int = 20,
        saturation: float = 3.0,
        dilation_growth: int = 1,
        dropout: float = 0.3,
        curriculum: int = 2500,
        weight_decay: float = 1e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(weight_decay=weight_decay, **kwargs)
        require_at_least(1, hidden=hidden, skip=skip, head=head, layers=layers, hops=hops)
        require_at_least(1, embedding=embedding, neighbours=neighbours, dilation_growth=dilation_growth)
        require_at_least(0, curriculum=curriculum, saturation=saturation)
        require_share(retain=retain, dropout=dropout)
        self.hidden, self.skip, self.head_width, self.depth = hidden, skip, head, layers
        self.hops, self.retain, self.dilation_growth, self.curriculum = hops, retain, dilation_growth, curriculum
        self.embedding, self.neighbours, self.saturation = embedding, neighbours, saturation
        self.dropout = Dropout(dropout)
        self.dense_matrices = 12 + 4 * hops

    def build(self) -> None:
        info, inputs, growth = self.info, self.input_channels + 1, self.dilation_growth
        reach = inception_field(self.depth, growth)
        REACH.require("the receptive field", reach, " steps, with a lower --model.dilation_growth")
        self.length = max(info.history, reach)
        lengths = [self.length + 1 - inception_field(layer + 1, growth) for layer in range(self.depth)]
        self.graph = DirectedGraphLearner(info.num_nodes, self.embedding, self.neighbours, self.saturation)
        self.start = nn.Linear(inputs, self.hidden)
        self.temporal = nn.ModuleList(GatedInception(self.hidden, self.hidden) for _ in lengths)
        self.spatial = nn.ModuleList(HopSelection(self.hidden, self.hidden, self.hops, self.retain) for _ in lengths)
        self.norms = nn.ModuleList(nn.LayerNorm([length, info.num_nodes, self.hidden]) for length in lengths)
        self.first_skip = nn.Linear(self.length * inputs, self.skip)
        self.skips = nn.ModuleList(nn.Linear(length * self.hidden, self.skip) for length in lengths)
        self.last_skip = nn.Linear(lengths[-1] * self.hidden, self.skip)
        self.head = nn.Sequential(
            nn.ReLU(),
            nn.Linear(self.skip, self.head_width),
            nn.ReLU(),
            nn.Linear(self.head_width, info.horizon * info.num_channels),
        )

    def forward(self, batch: Batch) -> Tensor:
        history = self.scaled_history(batch, time_of_day=True)
        history = functional.pad(history, (0, 0, 0, 0, self.length - history.shape[1], 0))
        walks = self.walks()
        skip = self.first_skip(self.dropout(history.permute(2, 0, 1, 3).flatten(2)))
        x = self.start(history[:, inception_field(1, 1) - 1 :])  # the steps that the first residual reads
        for layer, temporal in enumerate(self.temporal):
            gated = temporal(x, self.dilation_growth**layer) if layer else temporal(history, after=self.start)
            gated = self.dropout(gated.permute(2, 0, 1, 3).contiguous())  # [node, batch, time, channel]
            skip = skip + self.skips[layer](gated.flatten(2))
            mixed = self.spatial[layer](gated, walks).permute(1, 2, 0, 3)
            x = self.norms[layer](x[:, -mixed.shape[1] :] + mixed)
        output = self.head(skip + self.last_skip(x.permute(2, 0, 1, 3).flatten(2)))
        return self.unscale(output.unflatten(-1, (self.info.horizon, -1)).permute(1, 2, 0, 3))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        return {"loss": growing_horizon_loss(self, batch, self.curriculum)}

    def walks(self) -> list[LearnedWalk]:
        """What a hop takes from the neighbours (equation 7), along the links and against them."""
        with torch.autocast(self.device.type, enabled=False):
            links = self.graph()
            return [LearnedWalk((1 - self.retain) / each.sum(1, keepdim=True) * each) for each in (links, links.T)]

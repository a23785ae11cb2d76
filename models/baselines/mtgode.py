"""Multivariate time series forecasting with dynamic graph neural ODEs.

Jin, Zheng, Li, Chen, Yang and Pan (2022), "Multivariate time series forecasting with dynamic graph neural ODEs".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.limits import REACH
from models.core.limits import require_at_least, require_share
from models.forecaster import Forecaster
from models.layers.dropout import Dropout
from models.layers.learned_walk import LearnedWalk
from models.layers.mix_hop import DirectedGraphLearner, HopSelection
from models.layers.temporal_convolution import GatedInception, inception_field
from models.ode.integrator import advance
from models.training.curricula import growing_horizon_loss


class MTGODE(Forecaster):
    """An ODE that aggregates over time, whose field solves another that diffuses on a learned graph.

    Both take Euler steps. The given links are not used.

    Args:
        hidden: The width of the state, a multiple of 4.
        head: The width of the last hidden layer.
        temporal_steps: The steps of the outer ODE. Each reads further into the past.
        temporal_time: The time that the outer ODE runs for.
        graph_steps: The steps of the inner ODE.
        graph_time: The time that the inner ODE runs for.
        embedding: The width of a node's embeddings.
        neighbours: The most links that a node keeps.
        saturation: The slope of the graph learner's tanh.
        dilation_growth: The ratio of an outer step's dilation to the one before.
        dropout: The share of features that training drops.
        curriculum: Training scores one more step ahead after this many updates; 0 scores all from the start.
        weight_decay: The optimiser's weight decay.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        hidden: int = 64,
        head: int = 128,
        temporal_steps: int = 4,
        temporal_time: float = 1.0,
        graph_steps: int = 4,
        graph_time: float = 1.0,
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
        require_at_least(2, head=head)
        require_at_least(1, hidden=hidden, temporal_steps=temporal_steps, graph_steps=graph_steps)
        require_at_least(1, embedding=embedding, neighbours=neighbours, dilation_growth=dilation_growth)
        require_at_least(1e-6, temporal_time=temporal_time, graph_time=graph_time)
        require_at_least(0, curriculum=curriculum, saturation=saturation)
        require_share(dropout=dropout)
        self.hidden, self.head_width, self.dilation_growth, self.curriculum = hidden, head, dilation_growth, curriculum
        self.temporal_steps, self.temporal_time = temporal_steps, temporal_time
        self.graph_steps, self.graph_time = graph_steps, graph_time
        self.embedding, self.neighbours, self.saturation = embedding, neighbours, saturation
        self.dropout = Dropout(dropout)
        self.dense_matrices = 12 + 6 * graph_steps

    def build(self) -> None:
        info = self.info
        self.length = inception_field(self.temporal_steps, self.dilation_growth)
        REACH.require("the receptive field", self.length, " steps, with a lower --model.dilation_growth")
        if info.history > self.length:
            needed = next(n for n in range(info.history) if inception_field(n, self.dilation_growth) >= info.history)
            raise UserError(
                f"MTGODE reads {self.length} steps, and the history has {info.history}",
                f"set --model.temporal_steps {needed}, or --data.history {self.length}",
            )
        self.graph = DirectedGraphLearner(info.num_nodes, self.embedding, self.neighbours, self.saturation)
        self.start = nn.Linear(self.input_channels + 1, self.hidden)
        self.temporal = GatedInception(self.hidden, self.hidden)
        self.spatial = HopSelection(self.hidden, self.hidden, self.graph_steps)
        self.head = nn.Sequential(
            nn.LayerNorm([info.num_nodes, self.hidden]),
            nn.Linear(self.hidden, self.head_width // 2),
            nn.ReLU(),
            nn.Linear(self.head_width // 2, self.head_width),
            nn.ReLU(),
            nn.Linear(self.head_width, info.horizon * info.num_channels),
        )

    def forward(self, batch: Batch) -> Tensor:
        history = self.scaled_history(batch, time_of_day=True)
        state = self.start(functional.pad(history, (0, 0, 0, 0, self.length - history.shape[1], 0)))
        walks, duration = self.walks(), self.temporal_time / self.temporal_steps
        for step in range(self.temporal_steps):
            gated = self.temporal(state, self.dilation_growth**step)
            slope = self.spatial(self.dropout(gated.permute(2, 0, 1, 3).contiguous()), walks).permute(1, 2, 0, 3)
            # The paper pads the slope to the state's length. No later step reads what lies under the padding.
            state = _euler_step(state[:, -slope.shape[1] :], slope, duration)
        return self.unscale(self.head(state[:, -1]).unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        return {"loss": growing_horizon_loss(self, batch, self.curriculum)}

    def walks(self) -> list[LearnedWalk]:
        """The matrix of an Euler step of dH/dt = (A - I) H, along the links and against them.

        The equation is linear, so the step is taken once, from the identity, for all windows and outer steps.
        """
        with torch.autocast(self.device.type, enabled=False):
            links = self.graph()
            links = torch.stack([links, links.T])
            scale = links.sum(-1, keepdim=True).rsqrt()
            identity = torch.eye(links.shape[1], device=links.device).expand_as(links)
            slope = scale * links * scale.mT - identity
            return [LearnedWalk(each) for each in _euler_step(identity, slope, self.graph_time / self.graph_steps)]


def _euler_step(state: Tensor, slope: Tensor, duration: float) -> Tensor:
    return advance(lambda _time, _state: slope, state, 0, duration, "euler")

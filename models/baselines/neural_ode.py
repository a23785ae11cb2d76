"""The latent neural ODE (Chen, Rubanova, Bettencourt and Duvenaud, 2018), as a baseline of the AutoODE paper."""

from typing import Any

from torch import Tensor, nn

from datamodules.batch import Edges
from models.baselines.sequence import SequenceModel, perceptron
from models.core.limits import require_at_least
from models.ode.integrator import integrate

_STEP = 0.2  # the latent time between two readings: short, so that an untrained field changes the state slowly


class NeuralODE(SequenceModel):
    """A GRU encodes a node's history as a latent state, which a learned field moves on through RK4.

    Args:
        latent: The size of that state.
    """

    def __init__(self, latent: int = 16, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_at_least(1, latent=latent)
        self.latent = latent

    def build_network(self, length: int, channels: int) -> None:
        self.encoder, self.start = nn.GRU(channels, self.width, batch_first=True), nn.Linear(self.width, self.latent)
        self.field = perceptron(self.latent, *[self.width] * self.layers, self.latent, activation=nn.Tanh)
        self.decoder = perceptron(self.latent, self.width, channels)

    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        start = self.start(self.encoder(sequence)[1][0])
        path = integrate(lambda _, state: self.field(state), start, [_STEP * i for i in range(self.info.horizon + 1)])
        return self.decoder(path[1:]).transpose(0, 1)

"""The reaction-diffusion graph convolutional network.

Sun, Chen, Xu, Xie, Blum and Venkatasubramaniam (2024), "On the generalization discrepancy of spatiotemporal
dynamics-informed graph convolutional networks", equation 7.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd
from torch import Tensor

from datamodules.batch import Batch
from datamodules.errors import UserError
from models.core.defaults import DECAYS, SearchSpace, log_range
from models.forecaster import Forecaster
from models.layers.reaction_diffusion import ReactionDiffusion


class RDGCN(Forecaster):
    """Traffic as reaction and diffusion along roads: 2|E| + 2|V| weights a channel, in original units.

    It reads the last value alone, starts as persistence, and repeats its step for longer horizons.

    Args:
        diffusion: Keep the linear term, from the nodes downstream.
        reaction: Keep the tanh term, from the nodes upstream.
        learning_rate: The optimiser's rate.
    """

    static_step = True
    search_space: ClassVar[SearchSpace] = {
        "model.learning_rate": log_range(3e-4, 3e-2),
        "model.weight_decay": DECAYS,
        "data.batch_size": [16, 32, 64, 128],
    }

    def __init__(
        self, diffusion: bool = True, reaction: bool = True, learning_rate: float = 0.003, **kwargs: Any
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        if not (diffusion or reaction):
            raise UserError(
                "RDGCN without diffusion or reaction is persistence", "keep one, or use --model Persistence"
            )
        self.diffusion, self.reaction = diffusion, reaction

    def build(self) -> None:
        self.dynamics = ReactionDiffusion(self.info.graph, self.info.num_channels, self.diffusion, self.reaction)

    def forward(self, batch: Batch) -> Tensor:
        return self.dynamics(batch.history[:, -1], batch.graph, self.info.horizon)

    def tables(self, samples: Mapping[str, Batch]) -> dict[str, pd.DataFrame]:
        nodes = self.info.nodes
        source, target = ([nodes[i] for i in end] for end in self.info.graph.index.tolist())
        edges, biases = {"from": source, "to": target}, {"node": list(nodes)}
        terms = dict(self.dynamics.named_children())

        def table(keys: dict[str, list[str]], field: str) -> pd.DataFrame:
            columns = {name: getattr(term, field).detach().cpu() for name, term in terms.items()}
            return pd.concat(
                pd.DataFrame({**keys, "channel": channel, **{name: x[:, c].numpy() for name, x in columns.items()}})
                for c, channel in enumerate(self.info.channels)
            )

        return {"edge_coefficients": table(edges, "coefficient"), "node_biases": table(biases, "bias")}

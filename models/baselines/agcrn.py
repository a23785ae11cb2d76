"""The adaptive graph convolutional recurrent network.

Bai, Yao, Li, Wang and Wang (2020), "Adaptive graph convolutional recurrent network for traffic forecasting".
"""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Batch
from models.core.limits import require_at_least
from models.forecaster import Forecaster


def _with_neighbours(x: Tensor, graph: Tensor) -> Tensor:
    """Features `[node, row, width]`, and beside them their means over the graph."""
    return torch.cat([x, (graph @ x.flatten(1)).view(x.shape)], -1)


class _Pool(nn.Module):
    """The weights of a graph convolution, of which each node takes the mixture that its embedding gives."""

    def __init__(self, embedding: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.inputs = inputs
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(embedding, 2, inputs + width, outputs)))
        self.bias = nn.Parameter(nn.init.xavier_uniform_(torch.empty(embedding, outputs)))

    def forward(self, nodes: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """What the inputs of all steps add, and each node's weights for the state."""
        of_inputs, of_state = (
            torch.tensordot(nodes, part.flatten(1, 2), 1) for part in self.weight.tensor_split([self.inputs], 2)
        )
        return torch.baddbmm((nodes @ self.bias)[:, None], inputs, of_inputs), of_state


class _Layer(nn.Module):
    """A gated recurrent unit over `[node, step, batch, width]`."""

    def __init__(self, embedding: int, inputs: int, width: int) -> None:
        super().__init__()
        self.gates, self.candidate = _Pool(embedding, inputs, width, 2 * width), _Pool(embedding, inputs, width, width)

    def forward(self, x: Tensor, nodes: Tensor, graph: Tensor) -> Tensor:
        inputs, size = _with_neighbours(x.flatten(1, 2), graph), x.shape[2]
        (gates, gate_weights), (candidates, weights) = self.gates(nodes, inputs), self.candidate(nodes, inputs)
        states = [torch.zeros_like(candidates[:, :size])]
        for gate, candidate in zip(gates.split(size, 1), candidates.split(size, 1), strict=True):
            reset, keep = gate.baddbmm(_with_neighbours(states[-1], graph), gate_weights).sigmoid().chunk(2, -1)
            new = candidate.baddbmm(_with_neighbours(reset * states[-1], graph), weights).tanh()
            states.append(new.lerp(states[-1], keep))
        return torch.stack(states[1:], 1)


class AGCRN(Forecaster):
    """A recurrent network whose graph, and whose weights for each node, come from embeddings of the nodes.

    It does not use the given links.

    Args:
        width: Of the state.
        embedding: Of a node.
        layers: How many recurrent layers.
        learning_rate: The optimiser's rate.
    """

    static_step = reads_covariates = True
    dense_matrices = 4

    def __init__(
        self, width: int = 64, embedding: int = 10, layers: int = 2, learning_rate: float = 3e-3, **kwargs: Any
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(1, width=width, embedding=embedding, layers=layers)
        self.width, self.embedding, self.layers = width, embedding, layers

    def build(self) -> None:
        self.nodes = nn.Parameter(nn.init.xavier_uniform_(torch.empty(self.info.num_nodes, self.embedding)))
        inputs = [self.input_channels, *[self.width] * (self.layers - 1)]
        self.encoder = nn.ModuleList(_Layer(self.embedding, each, self.width) for each in inputs)
        self.regress = nn.Linear(self.width, self.info.horizon * self.info.num_channels)

    def forward(self, batch: Batch) -> Tensor:
        graph, hidden = (self.nodes @ self.nodes.T).relu().softmax(1), self.scaled_history(batch).transpose(0, 2)
        for layer in self.encoder:
            hidden = layer(hidden, self.nodes, graph)
        return self.unscale(self.regress(hidden[:, -1]).unflatten(-1, (self.info.horizon, -1)).movedim(0, 2))

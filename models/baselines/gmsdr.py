"""The graph-based multi-step dependency relation network.

Liu, Wang, Shang and Han (2022), "MSDR: multi-step dependency relation networks for spatial temporal forecasting".
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.errors import UserError
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.diffusion import DiffusionConvolution, Support, random_walks


class GMSDR(Forecaster):
    """A recurrent encoder-decoder without gates: each state attends to several earlier ones, shifted by relations.

    The decoder's step t reads the encoder's output t, or its last one where the horizon is longer than the history.

    Args:
        hidden: The width of a state.
        layers: The layers of the encoder, and of the decoder.
        hops: The longest walk of a convolution, along the links, against them and on a learned graph.
        attended: How many earlier states a state attends to.
        convolved: How many of them enter its graph convolution.
        embedding: The width of the node embeddings of each layer's learned graph.
        learning_rate: The optimiser's rate.
        time_of_day: Read the time of day as one more channel. The paper does not.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        hidden: int = 64,
        layers: int = 2,
        hops: int = 1,
        attended: int = 4,
        convolved: int = 1,
        embedding: int = 10,
        learning_rate: float = 0.0015,
        time_of_day: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        require_at_least(1, hidden=hidden, layers=layers, hops=hops)
        require_at_least(1, attended=attended, convolved=convolved, embedding=embedding)
        if convolved > attended:
            raise UserError(
                f"GMSDR cannot convolve {convolved} earlier states while it keeps {attended}",
                f"set --model.convolved to at most {attended}, or raise --model.attended",
            )
        self.hidden, self.layers, self.hops, self.time_of_day = hidden, layers, hops, time_of_day
        self.attended, self.convolved, self.embedding = attended, convolved, embedding
        self.dense_matrices = 4 + 4 * layers

    def build(self) -> None:
        sizes = (self.info.num_nodes, self.hidden, self.hops, self.attended, self.convolved, self.embedding)
        self.start = nn.Linear(self.input_channels + self.time_of_day, self.hidden)
        self.encoder = nn.ModuleList(_Layer(*sizes) for _ in range(self.layers))
        self.decoder = nn.ModuleList(_Layer(*sizes) for _ in range(self.layers))
        self.readout = nn.Linear(self.hidden, self.info.num_channels)

    def forward(self, batch: Batch) -> Tensor:
        walks = random_walks(batch.graph)
        history = self.scaled_history(batch, self.time_of_day)
        sequence = [self.start(x) for x in history.permute(1, 2, 0, 3).contiguous()]
        zeros, memories = [torch.zeros_like(sequence[0])] * self.attended, []
        for layer in self.encoder:
            sequence = layer(sequence, zeros, walks)
            memories.append((zeros + sequence)[-self.attended :])
        sequence = [sequence[min(step, len(sequence) - 1)] for step in range(self.info.horizon)]
        for layer, memory in zip(self.decoder, memories, strict=True):
            sequence = layer(sequence, memory, walks)
        return self.unscale(torch.stack([self.readout(x) for x in sequence]).permute(2, 0, 1, 3))


class _Layer(nn.Module):
    """h(t) = W leaky_relu(convolution of x(t) and h(t-1)) + b + the sum over k of attention(k) (h(t-k) + r(k))."""

    def __init__(self, nodes: int, hidden: int, hops: int, attended: int, convolved: int, embedding: int) -> None:
        super().__init__()
        self.convolved = convolved
        self.embeddings = nn.Parameter(torch.randn(2, nodes, embedding))
        self.convolution = DiffusionConvolution((1 + convolved) * hidden, hidden, supports=3, hops=hops)
        nn.init.xavier_normal_(self.convolution.weight)
        nn.init.ones_(self.convolution.bias)
        self.weight = nn.Parameter(torch.zeros(hidden, hidden))
        self.bias = nn.Parameter(torch.zeros(nodes, 1, hidden))
        self.relations = nn.Parameter(torch.zeros(nodes, attended, hidden))  # the oldest state's first
        bound = (nodes * hidden) ** -0.5
        self.scorer = nn.Parameter(torch.empty(nodes, 1, hidden).uniform_(-bound, bound))

    def forward(self, inputs: list[Tensor], earlier: list[Tensor], walks: Sequence[Support]) -> list[Tensor]:
        """A state for each input, after the `earlier` states. All are `[node, batch, hidden]`, oldest first."""
        supports = [*walks, (self.embeddings[0] @ self.embeddings[1].T).relu().softmax(-1)]
        # A score is linear in h + r, so each state and each relation is scored once.
        states, count = list(earlier), len(earlier)
        scores, relation_scores = [self._score(state) for state in states[:-1]], self._score(self.relations)
        shifts = self.relations + self.bias  # the attention sums to 1
        for x in inputs:
            scores.append(self._score(states[-1]))
            attention = (torch.stack(scores[-count:], dim=1) + relation_scores).softmax(-1)
            joined = torch.cat([x, *reversed(states[-self.convolved :])], dim=-1)
            state = functional.leaky_relu(self.convolution(joined, supports)) @ self.weight
            attention = attention.to(state.dtype)
            state = state + attention @ shifts
            for share, past in zip(attention.T[..., None], states[-count:], strict=True):
                state = state.addcmul(share, past)
            states.append(state)
        return states[count:]

    def _score(self, x: Tensor) -> Tensor:
        return (x * self.scorer).sum(0).sum(-1)

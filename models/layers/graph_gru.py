"""The diffusion convolutional GRU and its encoder-decoder (Li, Yu, Shahabi and Liu, 2018, sections 2.2 and 2.3)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from models.layers.diffusion import Support, diffuse


class Signal:
    """Features `[node, batch, channel]` on a graph.

    A state is read by its own layer's next step and by the layer above. It is diffused once for both.
    """

    def __init__(self, value: Tensor, supports: Sequence[Support], hops: int) -> None:
        self.value, self.supports, self.hops = value, supports, hops
        self._diffused: Tensor | None = None

    def diffused(self) -> Tensor:
        """Every power of every support times the features, side by side: the terms of equation 2."""
        if self._diffused is None:
            self._diffused = torch.cat(diffuse(self.value, self.supports, self.hops), dim=-1)
        return self._diffused

    def like(self, value: Tensor) -> "Signal":
        """Other features on the same graph."""
        return Signal(value, self.supports, self.hops)


class GraphGRUCell(nn.Module):
    """A GRU whose matrix products are diffusion convolutions of `terms` terms."""

    def __init__(self, inputs: int, hidden: int, terms: int, gate_bias: float) -> None:
        super().__init__()
        self.hidden = hidden
        self.from_input = nn.Linear(terms * inputs, 3 * hidden)  # reset gate, update gate, candidate
        self.gates = nn.Linear(terms * hidden, 2 * hidden, bias=False)
        self.candidate = nn.Linear(terms * hidden, hidden, bias=False)
        for weight in (*self.from_input.weight.data.split(2 * hidden), self.gates.weight, self.candidate.weight):
            # Glorot's rule, for input and state as one matrix
            nn.init.normal_(weight, std=math.sqrt(2 / (terms * (inputs + hidden) + len(weight))))
        nn.init.zeros_(self.from_input.bias)
        nn.init.constant_(self.from_input.bias[: 2 * hidden], gate_bias)

    def forward(self, x: Signal, state: Signal | None) -> Signal:
        """The next state. None stands for a state of zeros."""
        gates, candidate = self.from_input(x.diffused()).split(2 * self.hidden, dim=-1)
        if state is None:
            return x.like((1 - gates[..., self.hidden :].sigmoid()) * candidate.tanh())
        reset, update = (self.gates(state.diffused()) + gates).sigmoid().chunk(2, dim=-1)
        candidate = (self.candidate(x.like(reset * state.value).diffused()) + candidate).tanh()
        return x.like(torch.lerp(candidate, state.value.to(update.dtype), update))


class GraphEncoder(nn.Module):
    """Stacked cells that read a sequence."""

    def __init__(self, inputs: int, hidden: int, layers: int, supports: int, hops: int, gate_bias: float = 1.0) -> None:
        super().__init__()
        self.hidden, self.hops = hidden, hops
        self.cells = nn.ModuleList(
            GraphGRUCell(hidden if layer else inputs, hidden, 1 + supports * hops, gate_bias) for layer in range(layers)
        )

    def forward(self, history: Tensor, supports: Sequence[Support]) -> list[Signal]:
        """Each layer's state after `[batch, time, node, channel]`."""
        states: list = [None] * len(self.cells)
        if history.shape[1] == 1:  # DDP wants a gradient for the states' weights too, if only of zeros
            zeros = history.new_zeros(history.shape[2], len(history), self.hidden)
            states = [Signal(zeros, supports, self.hops)] * len(self.cells)
        for x in history.permute(1, 2, 0, 3).contiguous():
            states = _step(self.cells, Signal(x, supports, self.hops), states)
        return states


class GraphDecoder(nn.Module):
    """Stacked cells that start from zeros and then read their own last output, with any known covariates."""

    def __init__(
        self,
        channels: int,
        hidden: int,
        layers: int,
        supports: int,
        hops: int,
        gate_bias: float = 1.0,
        covariates: int = 0,
    ) -> None:
        super().__init__()
        self.cells = GraphEncoder(channels + covariates, hidden, layers, supports, hops, gate_bias).cells
        self.readout = nn.Linear(hidden, channels)

    def forward(
        self,
        states: list[Signal],
        horizon: int,
        teacher: tuple[Tensor, Tensor] | None = None,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """The outputs `[batch, step, node, channel]`.

        Args:
            states: Each layer's first state.
            horizon: How many steps to make.
            teacher: Values shaped like the outputs, and where the next step reads them in place of an output.
            covariates: `[batch, step, covariate]`, the same for all nodes.
        """
        nodes, windows, _ = states[0].value.shape
        x = self.readout.weight.new_zeros(nodes, windows, self.readout.out_features)
        outputs = []
        for step in range(horizon):
            if covariates is not None:
                x = torch.cat([x, covariates[:, step].expand(nodes, -1, -1)], dim=-1)
            states = _step(self.cells, states[0].like(x), states)
            outputs.append(x := self.readout(states[-1].value))
            if teacher is not None:
                truth, taught = (part[:, step].transpose(0, 1) for part in teacher)
                x = torch.where(taught, truth, x)
        return torch.stack(outputs).permute(2, 0, 1, 3)


def _step(cells: nn.ModuleList, x: Signal, states: Sequence[Signal | None]) -> list[Signal]:
    following = []
    for cell, state in zip(cells, states, strict=True):
        following.append(x := cell(x, state))
    return following

"""The diffusion convolutional GRU and its encoder-decoder (Li, Yu, Shahabi and Liu, 2018, sections 2.2 and 2.3)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from models.layers.diffusion import Support
from models.layers.graph_signal import Diffusion, Signal, diffusion_for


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
        diffusion = x.diffusion
        if self not in diffusion.prepared:
            diffusion.prepared[self] = self._prepare(diffusion)
        (gate_kernels, gate_bias), (kernels, bias) = diffusion.prepared[self]
        if state is None:
            update = diffusion.convolve([x], gate_kernels[:1], gate_bias)[..., self.hidden :].sigmoid()
            return x.like((1 - update) * diffusion.convolve([x], kernels[:1], bias).tanh())
        reset, update = diffusion.convolve([x, state], gate_kernels, gate_bias).sigmoid_().chunk(2, dim=-1)
        candidate = diffusion.convolve([x, x.like(reset * state.value)], kernels, bias).tanh_()
        return x.like(torch.lerp(candidate, state.value.to(update.dtype), update))

    def _prepare(self, diffusion: Diffusion) -> list[tuple[list[Any], Tensor]]:
        """The kernels of the input and the state, and the bias: for the gates, then for the candidate."""
        weights, biases = (each.split(2 * self.hidden) for each in (self.from_input.weight, self.from_input.bias))
        return [
            ([diffusion.kernel(weight), diffusion.kernel(of_state.weight)], bias)
            for weight, of_state, bias in zip(weights, (self.gates, self.candidate), biases, strict=True)
        ]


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
        windows, steps, nodes, _ = history.shape
        diffusion = diffusion_for(supports, self.hops, windows, nodes)
        states: list = [None] * len(self.cells)
        if steps == 1:  # DDP wants a gradient for the states' weights too, if only of zeros
            zeros = diffusion.arrange(history.new_zeros(windows, nodes, self.hidden))
            states = [Signal(zeros, diffusion)] * len(self.cells)
        for x in history.unbind(1):
            states = _step(self.cells, Signal(diffusion.arrange(x), diffusion, is_state=False), states)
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
        diffusion = states[0].diffusion
        x = self.readout.weight.new_zeros(diffusion.windows, diffusion.nodes, self.readout.out_features)
        outputs = []
        for step in range(horizon):
            if covariates is not None:
                x = torch.cat([x, covariates[:, step, None].expand(-1, diffusion.nodes, -1)], dim=-1)
            states = _step(self.cells, Signal(diffusion.arrange(x), diffusion, is_state=False), states)
            outputs.append(x := diffusion.restore(self.readout(states[-1].value)))
            if teacher is not None:
                truth, taught = (part[:, step] for part in teacher)
                x = torch.where(taught, truth, x)
        return torch.stack(outputs, dim=1)


def _step(cells: nn.ModuleList, x: Signal, states: Sequence[Signal | None]) -> list[Signal]:
    following = []
    for cell, state in zip(cells, states, strict=True):
        following.append(x := cell(x, state))
    return following

"""The time-enhanced spatio-temporal attention model with a mixture of experts.

Lee and Ko (2024), "TESTAM: a time-enhanced spatio-temporal attention model with mixture of experts".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from models.core.limits import require_at_least, require_heads, require_share
from models.forecaster import Forecaster
from models.layers.day_slots import day_slot, slots_per_day
from models.layers.experts import IdentityExpert, SpatialExpert, attend_by_head

_EXPERTS = 3


class MemoryGate(nn.Module):
    """A bank of memories that rates the experts, and from which the adaptive expert's graphs are made."""

    def __init__(self, nodes: int, inputs: int, width: int, memories: int) -> None:
        super().__init__()
        self.memory = nn.Parameter(torch.empty(memories, width))
        self.sources, self.targets = (nn.Parameter(torch.empty(nodes, memories)) for _ in range(2))
        self.query = nn.Linear(inputs, width, bias=False)
        self.summaries = nn.ModuleList(
            nn.ModuleList(nn.Linear(width, width, bias=False) for _ in ("query", "key", "value"))
            for _ in range(_EXPERTS)
        )

    def graphs(self) -> list[Tensor]:
        """The learned `[to, from]` matrices, one for each direction."""
        affinity = ((self.sources @ self.memory) @ (self.targets @ self.memory).T).relu()
        return [affinity.softmax(1).T, affinity.softmax(0)]

    def forward(self, inputs: Tensor, states: list[Tensor]) -> Tensor:
        """Log-probabilities `[node, batch, time, expert]`: how like the memory of the input each expert's state is."""
        recalled = (self.query(inputs) @ self.memory.T).softmax(-1) @ self.memory
        recalled = functional.normalize(recalled.to(inputs.dtype), dim=-1)
        likeness = []
        for state, summary in zip(states, self.summaries, strict=True):
            query, key, value = (linear(state) for linear in summary.children())
            attended = attend_by_head(query * query.shape[-1] ** 0.5, key, value, heads=1).to(inputs.dtype)  # unscaled
            likeness.append((recalled * attended).sum(-1) / attended.norm(dim=-1).clamp(min=1e-8))
        return torch.stack(likeness, dim=-1).log_softmax(-1)


def routing_labels(errors: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The gate's targets `[..., expert]` for avoiding the worst route and for choosing the best one.

    A choice stands unless it was the worst; then the other experts share the label in proportion to their errors.
    """
    choice = functional.one_hot(chosen, _EXPERTS).to(errors.dtype)
    others = functional.normalize(errors * (1 - choice), p=1, dim=-1)
    avoid_worst = others.where((chosen == errors.argmax(-1))[..., None], choice)
    return avoid_worst, functional.one_hot(errors.argmin(-1), _EXPERTS).to(errors.dtype)


class TESTAM(Forecaster):
    """Three transformers, with no graph, a learned graph and attention among nodes; a gate picks one for each value.

    It does not use the given graph. Each step of the history carries the forecast of one step ahead, or of several
    where the horizon is longer than the history.

    Args:
        width: The width of every expert and of the memories.
        layers: How many layers each expert has.
        heads: How many attention heads. They divide the width.
        memories: How many memories the gate has.
        dropout: The share of each layer's output dropped in training.
        warmup_epochs: Train the experts alone for this many epochs, before the routing losses begin.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        width: int = 32,
        layers: int = 3,
        heads: int = 4,
        memories: int = 20,
        dropout: float = 0.0,
        warmup_epochs: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_at_least(1, width=width, layers=layers, heads=heads, memories=memories)
        require_share(dropout=dropout)
        require_heads(width, heads)
        self.width, self.layers, self.heads, self.memories = width, layers, heads, memories
        self.dropout, self.warmup_epochs = dropout, warmup_epochs
        self.dense_matrices = 12  # fused attention keeps none of its own

    def build(self) -> None:
        info, channels, inputs = self.info, self.info.num_channels, self.input_channels
        self.slots, self.steps_each = slots_per_day(info), -(-info.horizon // info.history)
        shape = (self.width, self.layers, self.heads, self.dropout)
        self.identity = IdentityExpert(info.num_nodes, self.slots, inputs, *shape)
        self.adaptive, self.attention = SpatialExpert(inputs + 1, 2, *shape), SpatialExpert(inputs + 1, 0, *shape)
        self.outputs = nn.ModuleList(nn.Linear(self.width, self.steps_each * channels) for _ in range(_EXPERTS))
        self.gate = MemoryGate(info.num_nodes, inputs + 1, self.width, self.memories)
        for weight in self.parameters():
            if weight.ndim > 1:
                nn.init.xavier_uniform_(weight)

    def experts(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The experts' forecasts and the gate's log-probabilities, both `[batch, step, node, channel, expert]`."""
        inputs = self.scaled_history(batch, time_of_day=True).permute(2, 0, 1, 3).contiguous()
        future = self.identity(day_slot(batch.query_calendar, self.slots))
        states = [
            self.identity(day_slot(batch.history_calendar, self.slots), inputs[..., :-1]),
            self.adaptive(inputs, future, self.gate.graphs()),
            self.attention(inputs, future),
        ]
        horizon = self.info.horizon
        carriers = -(-horizon // self.steps_each)

        def by_step(x: Tensor) -> Tensor:
            x = x[:, :, -carriers:].unflatten(-1, (self.steps_each, -1)).flatten(2, 3)
            return x[:, :, :horizon].permute(1, 2, 0, 3)

        outputs = [output(state.relu()) for output, state in zip(self.outputs, states, strict=True)]
        forecasts = torch.stack([self.unscale(by_step(output)) for output in outputs], dim=-1)
        routes = by_step(self.gate(inputs, states).tile(self.steps_each))
        return forecasts, routes[..., None, :].expand_as(forecasts)

    def forward(self, batch: Batch) -> Tensor:
        forecasts, routes = self.experts(batch)
        return forecasts.gather(-1, routes.argmax(-1, keepdim=True))[..., 0]

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        forecasts, routes = self.experts(batch.inputs())
        errors = torch.stack([self.errors(forecast, batch) for forecast in forecasts.unbind(-1)], dim=-1)
        avoid_worst, choose_best = routing_labels(errors.detach(), routes.argmax(-1))
        values, mask = {"worst_route": -avoid_worst * routes, "best_route": -choose_best * routes}, batch.truth()[1]
        parts = {name: self.masked_mean(value.mean(-1), mask) for name, value in values.items()}
        experts = self.loss.reduce(errors.mean(-1), mask)
        routing = 0.5 * (self.fit_progress.epoch >= self.warmup_epochs)
        return {"loss": experts + routing * sum(parts.values()), "experts": experts, **parts}

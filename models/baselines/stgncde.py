"""The spatio-temporal graph neural controlled differential equation.

Choi, Choi, Hwang and Park (2022), "Graph neural controlled differential equations for traffic forecasting".
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from datamodules.batch import Batch
from datamodules.errors import UserError
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.diffusion import propagate
from models.layers.spline import SplineSlopes
from models.ode.integrator import Method, advance

_MOST_KEPT = 2**28  # values of g held for the backward pass; beyond that they are computed again


def _driven(features: Tensor, weight: Tensor, bias: Tensor, control: Tensor) -> Tensor:
    """Each node and window's control vector, times its own matrix `tanh(features W + b)`."""
    matrix = functional.linear(features, weight, bias).tanh_().unflatten(-1, (control.shape[-1], -1))
    return (control[..., None, :].to(matrix.dtype) @ matrix).squeeze(-2)


class SpatialField(nn.Module):
    """g: a convolution over a learned graph, with each node's weights drawn from a pool by its embedding."""

    def __init__(self, nodes: int, width: int, field_width: int, embedding_width: int) -> None:
        super().__init__()
        self.embedding = nn.Parameter(nn.init.xavier_uniform_(torch.empty(nodes, embedding_width)))
        self.weight_pool = nn.Parameter(torch.randn(embedding_width, 2 * field_width, field_width) / field_width**0.5)
        self.bias_pool = nn.Parameter(torch.zeros(embedding_width, field_width))
        self.inner, self.outer = nn.Linear(width, field_width), nn.Linear(field_width, width * width)

    def forward(self, recompute: bool) -> Callable[[Tensor, Tensor], Tensor]:
        """The function `(Z, dH) -> g(Z) dH` on `[node, batch, width]`, with the graph and weights made once for all."""
        adjacency = (self.embedding @ self.embedding.T).relu().softmax(1)
        weights = torch.tensordot(self.embedding, self.weight_pool, dims=1)
        biases = (self.embedding @ self.bias_pool)[:, None]
        weights = weights.to(biases.dtype)
        driven = partial(checkpoint, _driven, use_reentrant=False) if recompute else _driven

        def field(state: Tensor, control: Tensor) -> Tensor:
            own = self.inner(state).relu()
            mixed = torch.baddbmm(biases, torch.cat([own, propagate(adjacency, own)], dim=-1), weights)
            return driven(mixed, self.outer.weight, self.outer.bias, control)

        return field


class STGNCDE(Forecaster):
    """Two controlled differential equations along a spline X of the history: dH = f(H) dX and dZ = g(Z) dH.

    f treats each node alone, g mixes them over a graph that it learns, and the last Z gives the forecast. The spline
    passes over missing readings.

    Args:
        width: The width of H and Z. The cost grows with its square.
        field_width: The width of the hidden layers of f and g.
        layers: How many hidden layers f has.
        embedding_width: The width of the node embeddings.
        method: How to integrate, in one step for each step of the history.
        weight_decay: The optimiser's weight decay.
    """

    static_step = True
    adjustable = ("method",)
    reads_covariates = True
    dense_matrices = 6

    def __init__(
        self,
        width: int = 64,
        field_width: int = 64,
        layers: int = 2,
        embedding_width: int = 10,
        method: Method = "rk4",
        weight_decay: float = 1e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(weight_decay=weight_decay, **kwargs)
        require_at_least(1, width=width, field_width=field_width, layers=layers, embedding_width=embedding_width)
        self.width, self.field_width, self.layers, self.embedding_width = width, field_width, layers, embedding_width
        self.method = method

    def build(self) -> None:
        info = self.info
        if info.history < 2:
            raise UserError("STGNCDE cannot draw a path through one step", "set --data.history 2 or more")
        path_width = 1 + self.input_channels  # time is the path's first channel
        self.spline = SplineSlopes(info.history, divisions=2)  # the integrator asks at whole and half steps
        self.start = nn.Linear(path_width, 2 * self.width)
        self.temporal = nn.Sequential()
        for layer in range(self.layers):
            self.temporal.extend([nn.Linear(self.field_width if layer else self.width, self.field_width), nn.ReLU()])
        self.temporal_outer = nn.Linear(self.field_width, path_width * self.width)
        self.spatial = SpatialField(info.num_nodes, self.width, self.field_width, self.embedding_width)
        self.output = nn.Linear(self.width, info.horizon * info.num_channels)

    def forward(self, batch: Batch) -> Tensor:
        observed = functional.pad(batch.history_mask, (0, self.input_channels - self.info.num_channels), value=True)
        values, observed = (x.permute(2, 0, 3, 1) for x in (self.scaled_history(batch), observed))
        slopes = functional.pad(self.spline(values, observed), (1, 0), value=1.0)  # [time, node, batch, 1 + channel]
        temporal_start, spatial_start = self.start(functional.pad(values[..., 0], (1, 0))).chunk(2, dim=-1)
        steps = self.info.history - 1
        kept = 4 * steps * spatial_start.numel() * self.width
        spatial = self.spatial(recompute=torch.is_grad_enabled() and kept > _MOST_KEPT)

        def field(time: float, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            f = self.temporal_outer(self.temporal(state[0])).tanh().unflatten(-1, (-1, self.width))
            temporal_change = (f * slopes[round(2 * time), ..., None].to(f.dtype)).sum(-2)
            return temporal_change, spatial(state[1], temporal_change)

        _, state = advance(field, (temporal_start, spatial_start), 0, steps, self.method, substeps=steps)
        return self.unscale(self.output(state).unflatten(-1, (self.info.horizon, -1)).permute(1, 2, 0, 3))

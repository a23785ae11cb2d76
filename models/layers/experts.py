"""TESTAM's three experts, on `[node, batch, time, width]`. They differ in how they let the nodes meet."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from models.layers.attention import fused_attention
from models.layers.diffusion import DiffusionConvolution
from models.layers.dropout import Dropout
from models.layers.temporal_attention import attend

_SHORT = 16  # the longest sequence that a CPU attends to faster with the sequences last


def attend_by_head(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    """Scaled dot-product attention along the third axis of `[a, b, position, width]`, in each head's channels."""
    parts = [x.flatten(0, 1).unflatten(-1, (heads, -1)) for x in (query, key, value)]  # [sequence, position, head, :]
    if not query.is_cpu or max(query.shape[2], key.shape[2]) > _SHORT:
        return fused_attention(*(x.transpose(1, 2) for x in parts)).transpose(1, 2).reshape(query.shape)
    # Plain matrix transposes put the sequences last: permuting four axes at once is far slower.
    stacks = (x.flatten(1).T.contiguous().view(x.shape[1], heads, -1, len(x)).transpose(1, 2).flatten(2) for x in parts)
    attended = attend(*stacks).unflatten(2, (heads, -1)).transpose(1, 2).flatten(0, 2)
    return attended.T.contiguous().view(query.shape)


class HeadAttention(nn.Module):
    """Multi-head attention along the axis before the last, of a sequence to itself or to a context."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value = (nn.Linear(width, width, bias=False) for _ in range(3))
        self.output = nn.Linear(width, width)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        context = x if context is None else context
        return self.output(attend_by_head(self.query(x), self.key(context), self.value(context), self.heads))


class NodeAttention(HeadAttention):
    """Attention among the nodes, at each step."""

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return super().forward(x.movedim(0, 2).contiguous()).movedim(2, 0)


class AddAndNorm(nn.Module):
    """A layer with dropout, a residual link and layer normalisation."""

    def __init__(self, layer: nn.Module, width: int, dropout: float) -> None:
        super().__init__()
        self.layer, self.dropout, self.norm = layer, Dropout(dropout), nn.LayerNorm(width, eps=1e-10)

    def forward(self, x: Tensor, *more: Any) -> Tensor:
        return self.norm(x + self.dropout(self.layer(x, *more)))


def _feed_forward(width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))


class IdentityExpert(nn.Module):
    """Attention over time alone, from the readings and the product of a node's and a time of day's embeddings."""

    def __init__(
        self, nodes: int, slots: int, channels: int, width: int, layers: int, heads: int, dropout: float
    ) -> None:
        super().__init__()
        self.nodes = nn.Parameter(torch.empty(nodes, width))
        self.times = nn.Sequential(nn.Embedding(slots, width), nn.Linear(width, width))
        self.readings, self.join = nn.Linear(channels, width), nn.Linear(2 * width, width)
        self.layers = nn.Sequential()
        for _ in range(layers):
            self.layers.extend(
                AddAndNorm(f, width, dropout) for f in (HeadAttention(width, heads), _feed_forward(width))
            )

    def forward(self, slots: Tensor, readings: Tensor | None = None) -> Tensor:
        """The states at the times of day `[batch, time]`. Steps to come have no readings."""
        times = self.times(slots)
        times = torch.cat([times[..., 1:], times[..., :1].sin()], dim=-1)  # Time2Vec with one periodic feature
        identity = times * self.nodes.to(times.dtype)[:, None, None]
        read = self.readings.bias if readings is None else self.readings(readings)
        return self.layers(self.join(torch.cat([read.to(times.dtype).expand_as(identity), identity], dim=-1)))


class SpatialExpert(nn.Module):
    """Layers of attention over time, a spatial layer, time-enhanced attention to the steps to come, and a perceptron.

    The spatial layer is a convolution over `supports` given graphs, or attention among the nodes where there are none.
    """

    def __init__(self, inputs: int, supports: int, width: int, layers: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.start = nn.Linear(inputs, width)
        self.temporal, self.spatial, self.enhanced, self.feed_forward = (nn.ModuleList() for _ in range(4))
        for _ in range(layers):
            spatial = DiffusionConvolution(width, width, supports, hops=2) if supports else NodeAttention(width, heads)
            self.temporal.append(AddAndNorm(HeadAttention(width, heads), width, dropout))
            self.spatial.append(AddAndNorm(spatial, width, dropout))
            self.enhanced.append(AddAndNorm(HeadAttention(width, heads), width, dropout))
            self.feed_forward.append(AddAndNorm(_feed_forward(width), width, dropout))

    def forward(self, inputs: Tensor, future: Tensor, supports: Sequence[Tensor] | None = None) -> Tensor:
        x = self.start(inputs)
        for temporal, spatial, enhanced, feed_forward in zip(
            self.temporal, self.spatial, self.enhanced, self.feed_forward, strict=True
        ):
            x = feed_forward(enhanced(spatial(temporal(x), supports), future))
        return x

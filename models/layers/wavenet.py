"""The network of Graph WaveNet (Wu, Pan, Long, Jiang and Zhang, 2019), on `[node, time, batch, channel]`."""

from collections.abc import Sequence
from itertools import zip_longest

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Edges
from datamodules.limits import COUNT
from models.layers.diffusion import DiffusionConvolution, Support, random_walks
from models.layers.dropout import Dropout
from models.layers.recompute import recomputed


class GatedConvolution(nn.Module):
    """A dilated causal convolution of two taps with a gate (equations 8 and 9)."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.filter, self.gate = nn.Linear(2 * width, width), nn.Linear(2 * width, width)

    def forward(self, x: Tensor, latest: Tensor) -> Tensor:
        """The output at `latest`, the last steps of `x`. Steps before the first of `x` equal that first one."""
        return recomputed(
            self._convolve, x, latest, self.filter.weight, self.filter.bias, self.gate.weight, self.gate.bias
        )

    def _convolve(self, x: Tensor, latest: Tensor, *weights: Tensor) -> Tensor:
        steps = torch.arange(x.shape[1] - latest.shape[1], x.shape[1], device=x.device)
        taps = torch.cat([x.index_select(1, (steps - self.dilation).clamp(min=0)), latest], dim=-1)
        return functional.linear(taps, *weights[:2]).tanh() * functional.linear(taps, *weights[2:]).sigmoid()


class GraphResidual(nn.Module):
    """The graph convolution (equation 6) with its residual link and batch normalisation."""

    def __init__(self, width: int, supports: int, hops: int, dropout: float) -> None:
        super().__init__()
        self.convolution = DiffusionConvolution(width, width, supports, hops)
        self.dropout, self.norm = Dropout(dropout), nn.BatchNorm1d(width)

    def forward(self, gated: Tensor, residual: Tensor, supports: Sequence[Support]) -> Tensor:
        x = self.dropout(self.convolution(gated, supports)) + residual
        return self.norm(x.flatten(0, 2)).view(x.shape)


class WaveNet(nn.Module):
    """Gated temporal and graph convolutions in turn, read out from every layer's last step.

    A history shorter than the receptive field is padded with zeros. Padded steps equal one another in every layer,
    so one step stands for them all. The last layer has no graph convolution, because nothing would read it.
    """

    def __init__(
        self,
        nodes: int,
        inputs: int,
        horizon: int,
        channels: int,
        *,
        width: int = 32,
        skip_width: int = 256,
        end_width: int = 512,
        blocks: int = 4,
        layers: int = 2,
        hops: int = 2,
        embedding: int = 10,
        dropout: float = 0.3,
    ) -> None:
        super().__init__()
        self.dilations = dilations = [2**layer for layer in range(layers)] * blocks
        self.receptive_field, self.horizon = 1 + sum(dilations), horizon
        COUNT.require("the receptive field", self.receptive_field, " steps, with fewer layers")  # it is never padded to
        self.start = nn.Linear(inputs, width)
        self.temporal = nn.ModuleList(GatedConvolution(width, dilation) for dilation in dilations)
        self.spatial = nn.ModuleList(GraphResidual(width, 2 + bool(embedding), hops, dropout) for _ in dilations[1:])
        self.embeddings = nn.Parameter(torch.randn(2, nodes, embedding)) if embedding and self.spatial else None
        self.skip = nn.Linear(len(dilations) * width, skip_width)  # the sum of one projection for each layer
        self.end = nn.Sequential(
            nn.ReLU(), nn.Linear(skip_width, end_width), nn.ReLU(), nn.Linear(end_width, horizon * channels)
        )

    def supports(self, graph: Edges) -> list[Support]:
        """The two random walks, and the self-adaptive matrix (equation 5)."""
        if self.embeddings is None:
            return [*random_walks(graph)]
        source, target = self.embeddings
        with torch.autocast(source.device.type, enabled=False):
            return [*random_walks(graph), (source @ target.T).relu().softmax(dim=1)]

    def forward(self, x: Tensor, graph: Edges) -> Tensor:
        """Map `[node, time, batch, inputs]` to `[batch, step, node, channel]`."""
        supports, needed = self.supports(graph), self.receptive_field
        x = self.start(x[:, -needed:] if x.shape[1] >= needed else functional.pad(x, (0, 0, 0, 0, 1, 0)))
        last_steps = []
        for dilation, temporal, spatial in zip_longest(self.dilations, self.temporal, self.spatial):
            needed -= dilation
            latest = x[:, -needed:] if needed < x.shape[1] else x
            gated = temporal(x, latest)
            last_steps.append(gated[:, -1])
            if spatial is not None:
                x = spatial(gated, latest, supports)
        output = self.end(self.skip(torch.cat(last_steps, dim=-1)))
        return output.unflatten(-1, (self.horizon, -1)).permute(1, 2, 0, 3)

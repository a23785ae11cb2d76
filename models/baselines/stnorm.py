"""Spatial and temporal normalisation in a WaveNet.

Deng, Chen, Jiang, Song and Tsang (2021), "ST-Norm: spatial and temporal normalization for multi-variate time series
forecasting".
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import Batch
from datamodules.limits import REACH
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.losses import MSE, Loss


class TemporalNorm(nn.Module):
    """Standardises each node's features over time, which leaves what changes fast. Tests use training's statistics."""

    def __init__(self, nodes: int, width: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm1d(nodes * width)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(x.reshape(-1, self.norm.num_features)).view(x.shape)


class SpatialNorm(nn.Module):
    """Standardises each step's features over the nodes, which leaves what is local."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(width)), nn.Parameter(torch.zeros(width))

    def forward(self, x: Tensor) -> Tensor:
        centred = x - x.mean(-2, keepdim=True)
        wide = centred.float() if x.dtype == torch.float16 else centred  # the gradient of rsqrt would overflow it
        variance = (wide * wide).sum(-2, keepdim=True) / max(1, x.shape[-2] - 1)
        return torch.addcmul(self.bias.to(x.dtype), centred, (self.weight * (variance + 1e-5).rsqrt()).to(x.dtype))


class NormalisedConvolution(nn.Module):
    """A gated, dilated convolution of two taps over `[time, batch, node, width]` and its normalised copies."""

    def __init__(self, width: int, dilation: int, norms: list[nn.Module]) -> None:
        super().__init__()
        self.dilation, self.norms = dilation, nn.ModuleList(norms)
        self.taps = nn.Linear(2 * (1 + len(norms)) * width, 2 * width)

    def forward(self, x: Tensor) -> Tensor:
        x = torch.cat([x, *(norm(x) for norm in self.norms)], dim=-1)
        earlier, later = self.taps.weight.chunk(2, dim=1)
        both = functional.linear(x[: -self.dilation], earlier) + functional.linear(
            x[self.dilation :], later, self.taps.bias
        )
        signal, gate = (half.contiguous() for half in both.chunk(2, dim=-1))
        return signal.tanh() * gate.sigmoid()


class STNorm(Forecaster):
    """A WaveNet whose every layer also sees its input normalised over time and over the nodes.

    It does not use the graph. It reads the last `1 + blocks * (2^layers - 1)` steps, and pads a shorter history.

    Args:
        width: The width of every layer.
        blocks: How many times the dilations start again from 1.
        layers: How many layers a block has. Each doubles the dilation.
        temporal_norm: Normalise over time.
        spatial_norm: Normalise over the nodes.
        time_of_day: Add the time of day as an input.
        loss: What training lowers. By default MSE.
        learning_rate: The optimiser's rate.
    """

    static_step = True
    reads_covariates = True

    def __init__(
        self,
        width: int = 16,
        blocks: int = 1,
        layers: int = 4,
        temporal_norm: bool = True,
        spatial_norm: bool = True,
        time_of_day: bool = False,
        loss: Loss | None = None,
        learning_rate: float = 1e-4,
        **kwargs: Any,
    ) -> None:
        super().__init__(loss=loss or MSE(), learning_rate=learning_rate, **kwargs)
        require_at_least(1, width=width, blocks=blocks, layers=layers)
        self.width, self.blocks, self.layers = width, blocks, layers
        self.temporal_norm, self.spatial_norm, self.time_of_day = temporal_norm, spatial_norm, time_of_day
        self.transferable = not temporal_norm

    def build(self) -> None:
        info, width = self.info, self.width
        self.dilations = [2**layer for layer in range(self.layers)] * self.blocks
        self.length = 1 + sum(self.dilations)
        REACH.require("the receptive field", self.length, " steps, with fewer --model.layers")
        self.start = nn.Linear(self.input_channels + self.time_of_day, width)
        self.convolutions = nn.ModuleList(NormalisedConvolution(width, d, self._norms()) for d in self.dilations)
        self.residuals = nn.ModuleList(nn.Linear(width, width) for _ in self.dilations[1:])
        self.skips = nn.ModuleList(nn.Linear(width, width) for _ in self.dilations)
        self.end = nn.Sequential(
            nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, info.horizon * info.num_channels)
        )

    def _norms(self) -> list[nn.Module]:
        temporal = [TemporalNorm(self.info.num_nodes, self.width)] if self.temporal_norm else []
        return [*temporal, *([SpatialNorm(self.width)] if self.spatial_norm else [])]

    def forward(self, batch: Batch) -> Tensor:
        history = self.scaled_history(batch, self.time_of_day).transpose(0, 1)
        padding = self.length - len(history)  # a negative padding cuts
        x = self.start(functional.pad(history, (0, 0, 0, 0, 0, 0, padding, 0)).contiguous())
        skipped = []
        for convolution, skip, residual in zip(self.convolutions, self.skips, [*self.residuals, None], strict=True):
            gated = convolution(x)
            skipped.append(skip(gated[-1]))
            if residual is not None:
                x = residual(gated) + x[-len(gated) :]
        output = self.end(torch.stack(skipped).sum(0))
        return self.unscale(output.unflatten(-1, (self.info.horizon, -1)).transpose(1, 2))

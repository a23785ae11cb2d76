"""What the learned baselines of the AutoODE paper share: increments, scaling and quantiles (its section 4.2)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor, nn

from datamodules.batch import Batch, Edges
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.covariate_inputs import as_channels

_MOST_VALUES = 20_000_000  # that the statistics are taken from
_LARGEST_INCREMENT = 10.0  # in standard units: a backlog that is reported at once must not swamp the network
_LEAST_SPREAD = 0.01  # of a node or a window, as a share of the spread of all


class SequenceModel(Forecaster, ABC):
    """A network that continues a standardised sequence. Its training loss is in the same standard units.

    Args:
        width: The width of the hidden layers.
        layers: How many of them there are.
        increments: Read and forecast the changes from step to step, and add them up: for cumulative counts.
        scaling: Standardise by the training data of each channel, by that of each node and channel, or by the mean
            and deviation of each node's own window, with all its channels together.
    """

    summarised_by = ("increments", "scaling")
    own_quantiles = True
    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        width: int = 64,
        layers: int = 2,
        increments: bool = False,
        scaling: Literal["channel", "node", "window"] = "channel",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_at_least(1, width=width, layers=layers)
        self.width, self.layers, self.increments, self.scaling = width, layers, increments, scaling
        self.transferable = scaling != "node"

    @abstractmethod
    def build_network(self, length: int, channels: int) -> None:
        """Create the layers for sequences of this length."""

    @abstractmethod
    def continue_sequence(self, sequence: Tensor, graph: Edges) -> Tensor:
        """From `[batch * node, time, channel]` to the next `info.horizon` steps. Covariates are further channels."""

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        steps, values = train.observations(_MOST_VALUES)
        if self.increments:
            follows = (steps[1:] == steps[:-1] + 1) & (train.run_start[steps[1:]] != steps[1:])
            values = values.diff(dim=0)[torch.from_numpy(follows)]
        centre, spread = _moments(values.flatten(0, 1))
        spread = spread.where(spread > 0, 1)
        if self.scaling == "node":
            centre, own = _moments(values)
            spread = own.maximum(_LEAST_SPREAD * spread)
        return {"centre": centre, "spread": spread}

    def build(self) -> None:
        info = self.info
        if info.history <= self.increments:
            raise UserError("a history of 1 step has no increments", "raise --data.history")
        for name in ("centre", "spread"):
            self.register_buffer(name, info.statistics[name].clone(), persistent=False)
        self.build_network(info.history - self.increments, info.num_channels)
        if self.loss.quantiles:
            normal = torch.special.ndtri(torch.tensor(self.loss.quantiles))
            self.offsets = nn.Parameter(0.5 * normal.repeat(info.horizon, 1, info.num_channels, 1))

    def forward(self, batch: Batch) -> Tensor:
        sequence, centre, spread = self._sequence(batch)
        scaled = ((sequence - centre) / spread).transpose(1, 2).flatten(0, 1)
        if self.increments:
            scaled = scaled.clamp(-_LARGEST_INCREMENT, _LARGEST_INCREMENT)
        covariates = as_channels(batch, self.info)[:, int(self.increments) :].transpose(1, 2).flatten(0, 1)
        scaled = torch.cat([scaled, covariates], dim=-1)
        future = self.continue_sequence(scaled, batch.graph).unflatten(0, (len(batch), -1)).transpose(1, 2).float()
        future = (future[..., None] + (self.offsets if self.loss.quantiles else 0)) * spread[..., None]
        future = future + centre[..., None]
        if self.increments:
            future = batch.history[:, -1:, ..., None] + future.cumsum(1)
        return future if self.loss.quantiles else future[..., 0]

    def errors(self, output: Tensor, batch: Batch) -> Tensor:
        spread = self._sequence(batch)[2]
        return self.loss(output / (spread[..., None] if self.loss.quantiles else spread), batch.truth()[0] / spread)

    def _sequence(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """What the network continues, with its centre and spread."""
        sequence = batch.history.diff(dim=1) if self.increments else batch.history
        if self.scaling != "window":
            return sequence, self.centre, self.spread
        spread, centre = torch.std_mean(sequence, (1, 3), correction=0, keepdim=True)
        return sequence, centre, spread.maximum(_LEAST_SPREAD * self.spread.min())


class SlidingModel(SequenceModel, ABC):
    """A network that reads the flattened window, and forecasts by feeding its own output back in.

    Args:
        block: How many steps one pass forecasts.
    """

    def __init__(self, block: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_at_least(1, block=block)
        self.block = block

    def slide(self, network: Callable[[Tensor], Tensor], sequence: Tensor) -> Tensor:
        """Apply a network from `[row, time * channel]` to `[row, block * channel]` until the horizon is covered."""
        window, blocks = sequence.flatten(1), []
        for _ in range(0, self.info.horizon, self.block):
            blocks.append(network(window))
            window = torch.cat([window, blocks[-1]], dim=1)[:, -window.shape[1] :]
        return torch.cat(blocks, dim=1).unflatten(1, (-1, sequence.shape[2]))[:, : self.info.horizon]


def perceptron(*widths: int, activation: Callable[[], nn.Module] = nn.LeakyReLU) -> nn.Sequential:
    """Linear layers of these widths, with an activation between each two."""
    return nn.Sequential(*[part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())][:-1])


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation along the first axis, without the NaNs; 0 where there is nothing else."""
    mean = values.nanmean(0)
    return mean.nan_to_num(), (values - mean).square().nanmean(0).sqrt().nan_to_num()

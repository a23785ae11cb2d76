"""Reversible instance normalisation.

Kim, Kim, Tae, Park, Choi and Choo (2022), "Reversible instance normalization for accurate time-series forecasting
against distribution shift".
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from datamodules.batch import Batch

_SHIFT, _GAIN, _TARGET = "revin shift", "revin gain", "revin target"
_FARTHEST = 10  # deviations. A decoder may be fed the target, which after a flat history has no bound.


def moments(standardised: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each window `[batch, time, ...]`. A flat window's deviation is small, not 0."""
    mean = standardised.mean(1, keepdim=True)
    return mean, ((standardised - mean).square().mean(1, keepdim=True) + 1e-5).sqrt()


class RevIN(nn.Module):
    """Gives each window of each node the training data's mean and deviation, up to a learnt scale and offset.

    The batch stays in the readings' units, so any model can read it. It carries what `restored` needs to undo that.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.log_scale, self.offset = nn.Parameter(torch.zeros(channels)), nn.Parameter(torch.zeros(channels))

    def forward(self, batch: Batch, mean: Tensor, std: Tensor) -> Batch:
        level, deviation = moments((batch.history - mean) / std)
        gain = deviation / self.log_scale.exp()
        shift = mean + std * level - gain * (mean + std * self.offset)
        extras, target = batch.extras | {_SHIFT: shift, _GAIN: gain}, batch.target
        if target is not None:
            extras[_TARGET] = target
            target = ((target - shift) / gain).detach().clamp(mean - _FARTHEST * std, mean + _FARTHEST * std)
        return replace(batch, history=(batch.history - shift) / gain, target=target, extras=extras)


def restored(output: Tensor, batch: Batch) -> Tensor:
    """An output `[batch, step, node, channel, ...]` as readings, if its batch was normalised."""
    if _GAIN not in batch.extras:
        return output
    gain, shift = (batch.extras[key][(..., *[None] * (output.ndim - 4))] for key in (_GAIN, _SHIFT))
    return output * gain + shift


def true_target(batch: Batch) -> Tensor:
    """The target as readings."""
    return batch.extras.get(_TARGET, batch.truth()[0])

"""A window in terms of its own last value and amplitude, so that what is learnt holds at other nodes and scales."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.info import DataInfo
from datamodules.windows.gather import Windows

# A change can be a millionth of the readings, and Adam's usual eps of 1e-8 would swamp the gradients of its error.
FINE_ADAM = partial(torch.optim.Adam, eps=1e-15)
_DIFFERENCES = 2  # a network learns slopes and curvatures far sooner when they are given to it at unit size
_LIMIT = 5.0  # of a feature's size: the curvature just after a shock would otherwise outweigh all the rest
_FLOOR = 0.1  # the amplitude of a flat window, where the training windows' mean is about 1


def typical_changes(train: Windows) -> dict[str, Tensor]:
    """The mean sizes that `Relative` divides by, from windows spread over the training data. It may find zeros."""
    cells = (train.history + train.horizon) * len(train.nodes) * len(train.channels)
    batch = train.sample(max(1, min(1024, 4_000_000 // cells)))
    last, (target, mask) = batch.history[:, -1:], batch.truth()
    spreads = [each.abs().mean((0, 1, 2)).nan_to_num() for each in _differences(batch.history - last)]
    change = (target - last).abs().where(mask, 0).sum((0, 2)) / mask.sum((0, 2)).clamp(min=1)
    return {"spreads": torch.stack(spreads), "change": change}


class Relative(nn.Module):
    """Turns a history into features for each node, and a network's output into a forecast.

    Args:
        info: Its statistics include those of `typical_changes`.
        samples: The length of the histories.
        level: Whether the last value itself is a feature.

    Attributes:
        features: How many features a node gets.
    """

    spreads: Tensor
    change: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, info: DataInfo, samples: int, level: bool) -> None:
        super().__init__()
        spreads, change = (info.statistics[key] for key in ("spreads", "change"))
        spreads, change = (sizes.where(sizes > 0, info.std) for sizes in (spreads, change))
        change = functional.pad(change, (0, 0, 1, 0))  # nothing changes in no time
        for name, values in {"spreads": spreads, "change": change, "mean": info.mean, "std": info.std}.items():
            self.register_buffer(name, values.clone(), persistent=False)
        self.level, self.floor = level, _FLOOR if samples > 1 else 1.0
        self.features = info.num_channels * (sum(max(0, samples - n) for n in range(_DIFFERENCES + 1)) + 1 + level)

    def forward(self, deviation: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Features `[node, batch, feature]` and amplitudes `[batch, 1, node, channel]` of a history less its end."""
        amplitude = deviation.abs().mean(1, keepdim=True) / self.spreads[0] + self.floor
        parts = [each / spread for each, spread in zip(_differences(deviation / amplitude), self.spreads, strict=True)]
        parts += [amplitude.log(), *([(last - self.mean) / self.std] if self.level else [])]
        return by_node(torch.cat(parts, dim=1).clamp(-_LIMIT, _LIMIT)), amplitude

    def restore(self, output: Tensor, last: Tensor, amplitude: Tensor, times: Tensor) -> Tensor:
        """The forecast for an output `[batch, step, node, channel, quantile]` at `times` `[batch or 1, step]`."""
        before = times.ceil().long().clamp(min=1) - 1
        change = torch.lerp(self.change[before], self.change[before + 1], (times - before)[..., None])
        return torch.addcmul(last[..., None], output, (amplitude * change[:, :, None])[..., None])


def by_node(window: Tensor) -> Tensor:
    """`[batch, time, node, channel]` as `[node, batch, feature]`."""
    return window.permute(2, 0, 1, 3).flatten(2)


def _differences(deviation: Tensor) -> list[Tensor]:
    orders = [deviation]
    for _ in range(_DIFFERENCES):
        orders.append(orders[-1][:, 1:] - orders[-1][:, :-1])
    return orders

"""A scale on which a step's change is about as large at every level."""

import torch
from torch import Tensor, nn

_LINEAR = 2.0**10  # a knee this many times the mean level leaves the readings as they are
_HEADROOM = 3.0  # a forecast stays within e^3 times the largest level that is known


def squash(x: Tensor) -> Tensor:
    """sign(x) log(1 + |x|): linear near 0 and logarithmic far from it, like asinh, and faster."""
    return x.abs().log1p().copysign(x)


def fit_log_scale(before: Tensor, after: Tensor, bend: bool = True) -> dict[str, Tensor]:
    """`LogScale`'s statistics, from pairs of successive readings `[..., channel]` that are NaN where missing.

    The knee maximises the likelihood of the changes, taken as Laplace with a spread in proportion to knee + |level|.
    Counts get a low knee, which is a log scale. Speeds and temperatures get a high one, which is no change of scale.
    """
    before, after = before.flatten(0, -2), after.flatten(0, -2)
    change = (after - before).abs()
    moved = change > 0  # runs of zeros would be fitted ever better by an ever lower knee
    level, size = ((before + after) / 2).abs().where(moved, torch.nan), change.where(moved, torch.nan)
    typical = _positive(level.nanmean(0))
    knee = _LINEAR * typical
    if bend:
        knees = torch.cat([knee[None], 2.0 ** torch.arange(4, -9, -1)[:, None] * typical])
        cost = torch.stack([(k + level).log().nanmean(0) + (size / (k + level)).nanmean(0).log() for k in knees])
        knee = knees.gather(0, cost.nan_to_num().argmin(0, keepdim=True))[0]
    return {
        "knee": knee,
        "unit": _positive((squash(after / knee) - squash(before / knee)).abs().nanmean(0), 1 / _LINEAR),
        "change": _positive(change.nanmean(0)),
        "top": torch.cat([typical[None], after.abs().nan_to_num()]).amax(0),
    }


def _positive(x: Tensor, otherwise: float = 1.0) -> Tensor:
    return x.where(x > 0, otherwise)


class LogScale(nn.Module):
    """z = squash(x / knee) / unit on `[..., channel]`, where the unit makes the mean change in a step 1."""

    knee: Tensor
    unit: Tensor
    change: Tensor  # the mean change in a step, in original units
    top: Tensor  # the largest size of a reading

    def __init__(self, statistics: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ("knee", "unit", "change", "top"):
            self.register_buffer(name, statistics[name], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return squash(x / self.knee.to(x.device)) / self.unit.to(x.device)  # extras are gathered on the CPU

    def spread(self, x: Tensor) -> Tensor:
        """The size of a typical change at the level x, in original units: dx / dz."""
        return (self.knee + x.abs()) * self.unit

    def move(self, x: Tensor, distance: Tensor) -> Tensor:
        """The value that lies a distance from x on this scale. A distance of 0 gives x exactly."""
        ratio = x / self.knee
        start = torch.where(ratio >= 0, ratio.clamp(min=0).log1p(), -(-ratio).clamp(min=0).log1p())
        limit = start.detach().abs().maximum(squash(self.top / self.knee)) + _HEADROOM
        end = (start + distance * self.unit).clamp(-limit, limit)
        return x + self.knee * (_stretch(end) - _stretch(start))


def _stretch(z: Tensor) -> Tensor:
    """The inverse of `squash`, with the right slope at 0."""
    return torch.where(z >= 0, z.expm1(), -(-z).expm1())

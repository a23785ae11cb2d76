"""A scale on which a step's change is about as large at every level."""

import torch
from torch import Tensor

_LINEAR = 2.0**10  # an offset this many times the mean level leaves the readings as they are


def squash(x: Tensor) -> Tensor:
    """sign(x) log(1 + |x|): linear near 0 and logarithmic far from it, like asinh, and faster."""
    return x.abs().log1p().copysign(x)


def fit_log_scale(before: Tensor, after: Tensor, logarithmic: bool = True) -> dict[str, Tensor]:
    """Fit squash(x / offset) / unit to pairs of successive readings `[..., channel]` that are NaN where missing.

    The offset maximises the likelihood of the changes, taken as Laplace with a spread proportional to offset + |level|.
    Counts get a low offset, which is a log scale. Speeds and temperatures get a high one, which is no change of scale.
    """
    before, after = before.flatten(0, -2), after.flatten(0, -2)
    change = (after - before).abs()
    moved = change > 0  # runs of zeros would be fitted ever better by an ever lower offset
    level, size = ((before + after) / 2).abs().where(moved, torch.nan), change.where(moved, torch.nan)
    typical = _positive(level.nanmean(0))
    offset = _LINEAR * typical
    if logarithmic:
        offsets = torch.cat([offset[None], 2.0 ** torch.arange(4, -9, -1)[:, None] * typical])
        cost = torch.stack([(k + level).log().nanmean(0) + (size / (k + level)).nanmean(0).log() for k in offsets])
        offset = offsets.gather(0, cost.nan_to_num().argmin(0, keepdim=True))[0]
    return {
        "knee": offset,  # the name in format 1
        "unit": _positive((squash(after / offset) - squash(before / offset)).abs().nanmean(0), 1 / _LINEAR),
        "change": _positive(change.nanmean(0)),
        "top": torch.cat([typical[None], after.abs().nan_to_num()]).amax(0),
    }


def _positive(x: Tensor, otherwise: float = 1.0) -> Tensor:
    return x.where(x > 0, otherwise)

"""Masked metrics as pooled sums, so that neither batch size nor rank count changes them.

Every rank sees every evaluation batch whole (see `Forecaster.forecast`), so no state is synchronised.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from datamodules.errors import UserError
from models.core.forecast import Forecast
from models.core.pit import Pit

_OF_QUANTILES = ("pinball", "coverage", "coverage_ties_shared", "width")
_SUMS = ("count", "absolute", "squared", "relative", "nonzero", "size", "total", "squares", *_OF_QUANTILES)


def _precise(tensor: Tensor) -> Tensor:
    return (tensor.cpu() if tensor.is_mps else tensor).double()  # Apple's GPUs have no float64


class MaskedMoments:
    """The mean and the variance of the values that a mask keeps. The host reads them only in `compute`."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._sums: list[Tensor] = []

    def update(self, values: Tensor, mask: Tensor) -> None:
        kept = _precise(values.detach().where(mask, 0)).flatten()
        self._sums.append(torch.stack([_precise(mask.sum()), kept.sum(), kept @ kept]))

    def compute(self) -> tuple[Tensor, Tensor]:
        count, total, squares = torch.stack(self._sums or [torch.zeros(3)]).sum(0).cpu()
        return total / count, squares / count - (total / count) ** 2


class Truth:
    """What scoring needs of a batch's target, whatever the forecast. Its `sums` are over the nodes."""

    def __init__(self, target: Tensor, mask: Tensor, offset: np.ndarray | None = None) -> None:
        self.values, self.weight = _precise(target), _precise(mask)
        kept = self.values * self.weight
        size = kept.abs()
        if offset is not None:  # R² is the same about any centre, and a near one spares its sums the large squares
            level = torch.from_numpy(offset).to(kept.device)
            size, kept = (kept + level).abs() * self.weight, (kept + level - level.mean()) * self.weight
        self.divisor = size.where(size > 0, torch.inf)  # a relative error is 0 where the truth is
        terms = {"count": self.weight, "nonzero": size.sign(), "size": size, "total": kept, "squares": kept**2}
        self.sums = {name: term.sum(2) for name, term in terms.items()}


class Scores(Metric):
    """The scores of one forecaster in several domains, overall, by step and by channel. Its state stays on the CPU.

    Args:
        domains: The domains' names.
        horizon: How many steps are forecast.
        channels: The channels' names.
    """

    full_state_update = False
    sums: Tensor

    def __init__(self, domains: Sequence[str], horizon: int, channels: Sequence[str]) -> None:
        super().__init__(sync_on_compute=False)
        self.domains, self.channels = list(domains), list(channels)
        self.levels: tuple[float, ...] = ()
        self.seen: set[str] = set()
        shape = (len(domains), horizon, len(channels), len(_SUMS))
        self.add_state("sums", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")

    def update(
        self, forecast: Forecast, target: Tensor, mask: Tensor, domains: dict[str, Tensor], truth: Truth | None = None
    ) -> None:
        """Add a batch, of which `domains` says which windows belong where. Several forecasters may share a `truth`."""
        truth = truth or Truth(target, mask)
        error = (_precise(forecast.point) - truth.values).abs_().mul_(truth.weight)
        terms = {"absolute": error, "squared": error**2, "relative": error / truth.divisor}
        if forecast.quantiles is not None:
            self.levels, pit = forecast.levels, Pit(forecast, target, truth.weight)
            quantiles, loss = forecast.quantiles.unbind(-1), torch.zeros_like(target)
            for level, quantile in zip(self.levels, quantiles, strict=True):  # one at a time, to spare memory
                under = target - quantile
                loss.add_(under, alpha=level).sub_(under.clamp_(max=0))
            width = _precise(quantiles[-1] - quantiles[0])
            terms |= {
                "pinball": _precise(loss).mul_(truth.weight).div_(len(self.levels)),
                "width": width.mul_(truth.weight),
            }
            terms |= {"coverage": pit.between_the_ends(), "coverage_ties_shared": pit.inside()}
        sums = truth.sums | {name: term.sum(2) for name, term in terms.items()}
        windows = torch.stack([sums[name] for name in _SUMS[: len(sums)]], dim=-1).cpu()
        for name, member in domains.items():
            if member.any():
                self.seen.add(name)
                self.sums[self.domains.index(name), ..., : len(sums)] += windows[member.cpu()].sum(0)

    def compute(self) -> dict[str, dict[str, Any]]:
        """Each domain's scores as plain values. A ratio with nothing to divide by is None."""
        scores = {}
        for name, sums in zip(self.domains, self.sums, strict=True):
            if name not in self.seen:
                continue
            if sums[..., 0].sum() == 0:
                raise UserError(
                    f"the domain {name!r} is empty: it has no observed value to score",
                    "check --data.missing, or choose another --data.split",
                )
            scores[name] = {
                **self._ratios(sums.sum((0, 1))),
                "by_step": [self._ratios(step) for step in sums.sum(1)],
                "by_channel": dict(zip(self.channels, map(self._ratios, sums.sum(0)), strict=True)),
            }
        return scores

    def _ratios(self, sums: Tensor) -> dict[str, Any]:
        total = dict(zip(_SUMS, sums.tolist(), strict=True))
        count = total["count"]
        spread = total["squares"] - total["total"] ** 2 / max(count, 1)

        def ratio(above: float, below: float) -> float | None:
            return above / below if below > 0 else None

        scores = {
            "count": round(count),
            "mae": ratio(total["absolute"], count),
            "rmse": ratio(total["squared"] ** 0.5, count**0.5),
            "mape": ratio(100 * total["relative"], total["nonzero"]),
            "l1_relative": ratio(100 * total["absolute"], total["size"]),
            "r2": 1 - total["squared"] / spread if spread > 1e-13 * total["squares"] else None,
        }
        if self.levels:
            scores |= {name: ratio(total[name], count) for name in _OF_QUANTILES}
            # The weighted interval score is twice the mean pinball loss. The point forecast is the median, if none is.
            levels, with_point = len(self.levels), 0.5 not in self.levels
            summed = 2 * levels * total["pinball"] + with_point * total["absolute"]
            scores["wis"] = ratio(summed, (levels + with_point) * count)
        return scores

"""Quantiles for the naive baselines, so that an interval score has a rival too.

A baseline's quantiles are its forecast plus the empirical quantiles of its own errors at that step. Errors are measured
in a unit that the window gives, so the quantiles suit each node, known or new, and follow its present level.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from callbacks.evaluation.naive import naive_forecast
from datamodules.batch import Batch, Lagged
from datamodules.datamodule import NetworkDataModule
from datamodules.windows.gather import Windows
from models.core.forecast import Forecast
from models.forecaster import Forecaster

_SAMPLE_VALUES, _FEWEST_WINDOWS, _MOST_WINDOWS, _MOST_NODES = 1_000_000, 8, 512, 1000
_FEWEST_ERRORS = 20
_LEAST_CHANGE = 0.01  # as a share of the level; it is all that a history of one step has


def naive_points(baselines: Mapping[str, Forecaster], batch: Batch) -> dict[str, Tensor]:
    """The forecasts of those baselines that can forecast these nodes."""
    able = {name: each for name, each in baselines.items() if each.transferable or batch.nodes == each.info.nodes}
    return {name: naive_forecast(each, batch) for name, each in able.items()}


class _Units:
    """The unit of a forecast's errors: the history's mean change, times 1 + |forecast| / the history's mean size."""

    def __init__(self, history: Tensor) -> None:
        self.level = history.abs().mean(1, keepdim=True)
        change = history.diff(dim=1).abs_().sum(1, keepdim=True) / max(history.shape[1] - 1, 1)
        self.share = (change / self.level).nan_to_num(0) + _LEAST_CHANGE

    def of(self, point: Tensor) -> Tensor:
        return self.share * (self.level + point.abs())


@dataclass(frozen=True, eq=False)
class _Errors:
    """Each baseline's error quantiles `[level, step, channel]`, and `[channel]` whether no reading was negative."""

    quantiles: dict[str, Tensor]
    never_negative: Tensor


class NaiveQuantiles:
    """Adds quantiles to the baselines' forecasts, from their errors on the training windows.

    A table without training rows supplies its own windows, once their targets have passed: the first 1, 2, 4, ... of
    them. Until there are enough, the errors are taken to be those of a random walk with Laplace steps.

    Args:
        baselines: By name, on `device`.
        data: The data that they are scored on.
        levels: Those of the model's quantiles.
        device: Where the batches are.
    """

    def __init__(
        self,
        baselines: Mapping[str, Forecaster],
        data: NetworkDataModule,
        levels: tuple[float, ...],
        device: torch.device,
    ) -> None:
        self.baselines, self.data, self.levels, self.device = baselines, data, levels, device
        self.train = data.plain_train_windows()
        self.fitted: dict[tuple[Windows, int], _Errors] = {}

    def forecasts(self, points: dict[str, Tensor], batch: Batch, windows: Windows) -> Iterator[tuple[str, Forecast]]:
        """The baselines' forecasts with quantiles, one at a time. `windows` are those that the batch is from."""
        if len(self.train):
            windows, counts = self.train, np.full(len(batch), len(self.train))
        else:
            passed = np.searchsorted(windows.origins + windows.horizon, batch.origin.cpu().numpy(), "right")
            counts = np.minimum(passed, 2 ** np.log2(passed.clip(1)).astype(int))
        distinct, which = np.unique(counts, return_inverse=True)
        fits, index = [self._fit(windows, int(count)) for count in distinct], torch.from_numpy(which)
        floored = torch.stack([fit.never_negative for fit in fits])[index, None, None].to(self.device)
        floored, units = floored & (batch.history.amin(1, keepdim=True) >= 0), _Units(batch.history)
        for name, point in points.items():
            errors = torch.stack([fit.quantiles[name] for fit in fits], 1)[:, index, :, None].to(point)
            floor = point.clamp(max=0).where(floored, -torch.inf)
            quantiles = torch.addcmul(point, errors, units.of(point)).clamp_(min=floor)
            yield name, Forecast(point, quantiles.movedim(0, -1), self.levels)

    def _fit(self, windows: Windows, count: int) -> _Errors:
        """The errors on an even sample of the first `count` windows."""
        if (windows, count) in self.fitted:
            return self.fitted[windows, count]
        channels, some = len(windows.channels), slice(None, None, -(-len(windows.nodes) // _MOST_NODES))
        most = _SAMPLE_VALUES // ((windows.history + windows.horizon) * len(windows.nodes) * channels)
        size = min(count, max(_FEWEST_WINDOWS, min(most, _MOST_WINDOWS)))
        origins = windows.origins[np.linspace(0, count - 1, size).astype(int)]
        found = {name: [torch.zeros(0, windows.horizon, channels)] for name in self.baselines}
        never_negative, step = torch.full((channels,), count > 0), self.data.batch_size_for(windows)
        for first in range(0, size, step):
            batch = self._batch(windows, origins[first : first + step])
            (target, mask), units = batch.truth(), _Units(batch.history[:, :, some])
            never_negative &= (torch.cat([batch.history, target], 1).amin((0, 1, 2)) >= 0).cpu() & (
                batch.offset is None
            )
            for name, point in naive_points(self.baselines, batch).items():
                errors = (target - point).where(mask, torch.nan)[:, :, some] / units.of(point[:, :, some])
                found[name].append(errors.transpose(1, 2).flatten(0, 1).cpu())
        quantiles = {name: _centred_quantiles(torch.cat(parts).numpy(), self.levels) for name, parts in found.items()}
        return self.fitted.setdefault((windows, count), _Errors(quantiles, never_negative))

    def _batch(self, windows: Windows, origins: np.ndarray) -> Batch:
        batch = windows.batch(origins)
        for extra in {extra for each in self.baselines.values() for extra in each.extras()}:
            batch.lagged |= {name: x for name, x in extra.bind(windows)(origins).items() if isinstance(x, Lagged)}
        return batch.to(self.device)


def _centred_quantiles(errors: np.ndarray, levels: tuple[float, ...]) -> Tensor:
    """From `[value, step, channel]`, the finite values' quantiles less their median, so that a forecast stays put."""
    shares = np.array(levels)
    laplace = -np.sign(shares - 0.5) * np.log1p(-2 * np.abs(shares - 0.5)) / 2  # a unit is about two mean changes
    found = np.empty((len(levels), *errors.shape[1:]), np.float32)
    for step, channel in np.ndindex(*errors.shape[1:]):
        known = errors[np.isfinite(errors[:, step, channel]), step, channel]
        if len(known) < _FEWEST_ERRORS:
            found[:, step, channel] = laplace * (step + 1) ** 0.5
        else:
            quantiles = np.quantile(known, [0.5, *levels])
            found[:, step, channel] = quantiles[1:] - quantiles[0]
    return torch.from_numpy(found)

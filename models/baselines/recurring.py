"""Naive forecasts that read earlier steps by themselves, however short the history is."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from datamodules.batch import Batch, Lagged
from datamodules.errors import UserError
from datamodules.windows.gather import Windows
from datamodules.windows.lags import Cycle, EarlierCycles
from models.core.limits import require_at_least
from models.forecaster import Forecaster
from models.layers.cycles import calendar_periods, dominant_period, training_span
from models.layers.medians import nan_median
from models.losses import L1

_SAMPLE_VALUES = 500_000
_DAMPINGS, _FACTORS = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9), (1.0, 0.97, 0.94, 0.91, 0.88, 0.85)
_OFFSET_SHARES = (0.02, 0.2, 100.0)  # of a node's usual size; the last makes growth a plain difference
_FASTEST_GROWTH = 2.0  # in log units a step


def _sample(train: Windows) -> Batch:
    cells = (train.history + train.horizon) * len(train.nodes) * len(train.channels)
    return train.sample(max(1, min(256, _SAMPLE_VALUES // cells)))


def _error(forecast: Tensor, batch: Batch) -> float:
    target, mask = batch.truth()
    return float(((forecast - target).abs() * mask).sum())


@cache  # an extra that several forecasters ask for is gathered once, if it is the same object
def _lags(period: int, cycles: int) -> EarlierCycles:
    return EarlierCycles(f"{cycles} cycles of {period}", [Cycle("period", period, cycles)], quiet=True)


def _readings(lagged: Lagged) -> Tensor:
    """`[batch, lag, position, node, channel]`, NaN where there is no reading."""
    windows = torch.arange(len(lagged.index), device=lagged.index.device)[:, None, None]
    return (lagged.values / lagged.known)[windows, lagged.index]


class RollingMedian(Forecaster):
    """The median of the readings at the same point of the latest cycles, or the last value where there are none.

    Args:
        period: The cycle's length in steps. By default a week or a year, whichever errs less on the training
            windows, or a day where they span under two weeks.
        cycles: How many cycles to look back.
    """

    adjustable = ("period", "cycles")
    transferable = True
    fitted_by = (L1,)

    def __init__(self, period: int | None = None, cycles: int = 8, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_at_least(1, cycles=cycles, period=1 if period is None else period)
        self.period, self.cycles = period, cycles

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        if self.period is not None or len(train) == 0:
            return {"period": torch.tensor(self.period or 1)}
        batch = _sample(train)

        def error(period: int) -> float:
            (lagged,) = _lags(period, self.cycles).bind(train)(batch.origin.numpy()).values()
            return _error(self._median(batch, lagged), batch)

        return {"period": torch.tensor(min((max(1, round(each)) for each in self._periods(train)), key=error))}

    def _periods(self, train: Windows) -> list[float]:
        """The cycles to choose from. Where there is none, a period of one step stands for the latest readings."""
        if self.info.step_seconds is None:
            return [dominant_period(train, lambda values: values / self.info.std)]
        periods = calendar_periods(self.info.frequency)
        if self.cycles > 1 and training_span(train) >= 2 * periods.get("week", torch.inf):
            periods.pop("day", None)  # a median of days would mix working days with days off
        return list(periods.values()) or [1]

    def extras(self) -> Sequence[Any]:
        return [_lags(self.period or int(self.info.statistics["period"]), self.cycles)]

    def forward(self, batch: Batch) -> Tensor:
        return self._median(batch, batch.lagged[self.extras()[0].name])

    def _median(self, batch: Batch, lagged: Lagged) -> Tensor:
        median = nan_median(_readings(lagged), 1)
        return batch.history[:, -1:].where(median.isnan(), median)


class SeasonalNaive(RollingMedian):
    """The reading one cycle earlier, or the last value where there is none.

    Args:
        period: The cycle's length in steps. By default the day, week or year that errs least on the training windows.
    """

    def __init__(self, period: int | None = None, **kwargs: Any) -> None:
        super().__init__(period, cycles=1, **kwargs)


class DampedGrowth(Forecaster):
    """The last value, continued at a fading share of its latest growth.

    One step ahead it is factor x last x ((last + offset) / (previous + offset)) ^ damping. Each further step multiplies
    by the factor again, and by the damping's share of the growth of the step before. Settings that are left out take
    the values that err least on the training windows.

    Args:
        damping: The share of the growth that carries on, from 0 to 1.
        factor: A steady factor on each step.
        offset: Added to both readings, so that small counts do not seem to explode. By default a share of the node's
            training mean.
    """

    transferable = True
    fitted_by = (L1,)

    def __init__(
        self, damping: float | None = None, factor: float | None = None, offset: float | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if not (0 <= (damping or 0) <= 1 and all(each is None or each > 0 for each in (factor, offset))):
            raise UserError(
                "a setting of DampedGrowth is out of range", "give a damping from 0 to 1, and the rest above 0"
            )
        self.damping, self.factor, self.offset = damping, factor, offset

    def summarise(self, train: Windows) -> dict[str, Tensor]:
        dampings = _DAMPINGS if self.damping is None else [self.damping]
        settings = list(itertools.product(dampings, _FACTORS if self.factor is None else [self.factor], _OFFSET_SHARES))
        if len(train) == 0:
            return {"settings": torch.tensor(settings[0])}
        batch = _sample(train)
        for extra in self.extras():
            batch.lagged |= extra.bind(train)(batch.origin.numpy())
        growth = {share: self._growth(batch, share) for share in _OFFSET_SHARES}
        best = min(settings, key=lambda each: _error(self._continued(batch, each[0], each[1], *growth[each[2]]), batch))
        return {"settings": torch.tensor(best)}

    def extras(self) -> Sequence[Any]:
        return [_lags(1, 2)] if self.info.history == 1 else []

    def forward(self, batch: Batch) -> Tensor:
        found = self.info.statistics.get("settings")
        damping, factor, share = (self.damping, self.factor, _OFFSET_SHARES[0]) if found is None else found.tolist()
        return self._continued(batch, damping, factor, *self._growth(batch, share))

    def _growth(self, batch: Batch, share: float) -> tuple[Tensor, Tensor, Tensor]:
        """The latest growth in log units (0 without two readings), the size that it multiplies, and the floor."""
        info, last = self.info, batch.history[:, -1:]
        usual = info.node_mean.abs() + info.node_std * (info.node_mean < 0)
        usual = info.for_nodes(usual, usual.mean(0), batch.nodes)
        offset = self.offset or share * usual.where(usual > 0, info.std).to(last.device)
        if info.history == 1:
            latest, previous = _readings(batch.lagged[_lags(1, 2).name])[:, :, :1].unbind(1)
        else:
            previous, latest = batch.history[:, -2:].where(batch.history_mask[:, -2:], torch.nan).split(1, dim=1)
        lift = -2 * torch.fmin(last, previous).clamp(max=0)  # negative readings have no ratio
        growth = ((latest - previous) / (previous + lift + offset)).log1p().nan_to_num()
        floor = torch.where(batch.history.amin(1, keepdim=True) < 0, -torch.inf, 0.0)
        return growth.clamp(-_FASTEST_GROWTH, _FASTEST_GROWTH), last + lift + (self.offset is None) * offset, floor

    def _continued(
        self, batch: Batch, damping: Any, factor: Any, growth: Tensor, size: Tensor, floor: Tensor
    ) -> Tensor:
        last, ahead = batch.history[:, -1:], batch.query_times[:, :, None, None]
        forecast = factor**ahead * (last + size * (growth * (damping**ahead).cumsum(1)).clamp(max=10).expm1())
        return forecast.maximum(floor)

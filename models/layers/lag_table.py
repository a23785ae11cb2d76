"""A batch as a table for trees: recent and seasonal lags as differences on a log scale, and the calendar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.time.clock import DAY, DAY_OF_WEEK, HOLIDAY, TIME_OF_DAY, TIME_OF_YEAR, WEEKEND, step_seconds, steps_in
from datamodules.windows.gather import Extra, Gather, Windows
from models.layers.covariate_table import covariate_columns
from models.layers.medians import nan_median

_WEEK, _YEAR = 7 * DAY, 365.25 * DAY
_RECENT = (1, 2, 3, 4, 6, 11)  # steps before the origin
_CALENDAR = {
    "time of day": TIME_OF_DAY,
    "day of week": DAY_OF_WEEK,
    "time of year": TIME_OF_YEAR,
    "weekend": WEEKEND,
    "holiday": HOLIDAY,
}


def usual_periods(frequency: str | float) -> list[int]:
    """The cycles of a series of this frequency, in steps: the day and the week, or else the year."""
    if (seconds := step_seconds(frequency)) is None:
        return []
    periods = [round(steps_in(cycle, frequency)) for cycle in ((DAY, _WEEK) if seconds <= DAY else (_YEAR,))]
    return [period for period in periods if period > 1]


class SeasonalLags(Extra):
    """Readings some whole periods back, for the origin and each step ahead, however short the history.

    `seasonal_lags` is `[batch, period, cycle, 1 + step, node, channel]`, NaN where there is no reading, and
    `seasonal_holidays` is `[batch, period, cycle, 1 + step]`. A step's first cycle is the latest one that is known.
    """

    def __init__(self, periods: Sequence[int], cycles: int) -> None:
        self.periods, self.cycles = periods, cycles

    def steps_back(self, windows: Windows) -> int:
        return 1 + max(self.periods, default=0) * self.cycles

    def bind(self, windows: Windows) -> Gather:
        ahead, period = np.arange(windows.horizon + 1), np.array(self.periods, int)[:, None, None]
        offsets = ahead - period * (np.ceil(ahead / period).clip(1).astype(int) + np.arange(self.cycles)[:, None])
        if windows.steps < (wanted := 1 - offsets.min(initial=0)):
            windows.notes += (f"The model looks {wanted:,} steps back, and the table has {windows.steps:,}.",)

        def gather(origins: np.ndarray) -> dict[str, Tensor]:
            values, observed = windows.read(origins, offsets.ravel())
            steps = origins[:, None, None, None] + offsets
            return {
                "seasonal_lags": values.masked_fill_(~observed, torch.nan).view(*steps.shape, *values.shape[2:]),
                "seasonal_holidays": torch.from_numpy(windows.calendar[steps.clip(0), HOLIDAY]),
            }

        return gather


@dataclass(frozen=True, eq=False)
class LagTable:
    """The features of a batch. A series is one channel of one node in one window.

    Attributes:
        columns: The features that all steps share, by name. Each broadcasts to `[batch, 1, node, channel]`.
        stepwise: The others. Each broadcasts to `[batch, step, node, channel]`.
        base: What the trees' output is added to, on their scale.
        unit: `[node, channel]`. Below this size the scale is linear, and above it logarithmic.
        size: `[batch, 1, node, channel]`. If given, the trees' output counts in this size, without a logarithm.
    """

    columns: dict[str, Tensor]
    stepwise: dict[str, Tensor]
    base: Tensor
    unit: Tensor
    size: Tensor | None = None

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.stepwise]

    def matrices(self) -> tuple[Tensor, Tensor]:
        """The features `[series, feature]` that all steps share, and the others `[series, step, feature]`."""
        shared = torch.stack([each.expand_as(self.base[:, :1]) for each in self.columns.values()], -1)
        stepwise = torch.stack([self.by_series(each) for each in self.stepwise.values()], -1)
        return shared.flatten(0, 3), stepwise

    def by_series(self, values: Tensor) -> Tensor:
        """From `[batch, step, node, channel]` to `[series, step]`."""
        return values.expand_as(self.base).movedim(1, -1).flatten(0, 2)

    def change_to(self, values: Tensor) -> Tensor:
        """What the trees should output `[series, step]` to forecast these values."""
        if self.size is not None:
            return self.by_series((values - expand(self.base, self.unit)) / self.size)
        return self.by_series(compress(values, self.unit) - self.base)

    def forecast(self, change: Tensor) -> Tensor:
        """Undo `change_to`."""
        change = change.reshape(self.base.movedim(1, -1).shape).movedim(-1, 1)
        if self.size is not None:
            return expand(self.base, self.unit) + change * self.size
        return expand(self.base + change, self.unit)


def compress(values: Tensor, unit: Tensor) -> Tensor:
    """A logarithm that takes zeros and negative values too."""
    return values.sign() * (values.abs() / unit).log1p()


def expand(scaled: Tensor, unit: Tensor) -> Tensor:
    """Undo `compress`."""
    return scaled.sign() * scaled.abs().expm1() * unit


def lag_table(batch: Batch, info: DataInfo) -> LagTable:
    """The features of a batch that holds `SeasonalLags`.

    `info.statistics` gives the `unit`, the `periods`, and the `base`: the period whose last cycle the trees start
    from, or 0 for the last value. With a `least_size`, the trees work without a logarithm.
    """
    found, device = info.statistics, batch.history.device
    unit, mean = (info.for_nodes(x, x.mean(0), batch.nodes).to(device) for x in (found["unit"], info.node_mean))
    history, lags = compress(batch.history, unit), compress(batch.extras["seasonal_lags"], unit)
    last, periods = history[:, -1:], found["periods"].tolist()
    recent, base = history - last, last.expand(-1, batch.query_times.shape[1], -1, -1)
    if (period := int(found["base"])) in periods:
        cycle = lags[:, periods.index(period), 0, 1:]
        base = base.where(cycle.isnan(), cycle)
    columns = {
        "channel": torch.arange(info.num_channels, device=device).float(),
        "node's mean": mean,
        "last value": batch.history[:, -1:],
        "last against the node's mean": last - compress(mean, unit),
        "last is observed": batch.history_mask[:, -1:].float(),
        "history's mean": recent.mean(1, keepdim=True),
        "history's deviation": recent.std(1, keepdim=True, correction=0),
        "holiday at the origin": batch.history_calendar[:, -1, HOLIDAY].view(-1, 1, 1, 1),
    }
    columns |= {f"lag {lag}": recent[:, -1 - lag, None] for lag in _RECENT if lag < history.shape[1]}
    stepwise = {"step": batch.query_times[..., None, None], "base against the last value": base - last}
    stepwise |= {name: batch.query_calendar[..., column, None, None] for name, column in _CALENDAR.items()}
    for index, period in enumerate(periods):
        then, ahead = lags[:, index, :, :1], lags[:, index, :, 1:]
        holiday = batch.extras["seasonal_holidays"][:, index, 0, 1:, None, None]
        columns[f"period {period}: last cycle at the origin"] = then[:, 0] - last
        columns[f"period {period}: median cycle at the origin"] = nan_median(then, 1) - last
        stepwise[f"period {period}: last cycle"] = ahead[:, 0] - base
        stepwise[f"period {period}: median cycle"] = nan_median(ahead, 1) - base
        stepwise[f"period {period}: median change"] = nan_median(ahead - then, 1) + last - base
        stepwise[f"period {period}: holiday in the last cycle"] = holiday
    shared, by_step = covariate_columns(batch, info)
    size = None
    if (least := found.get("least_size")) is not None:
        size = batch.history.abs().mean(1, keepdim=True) + info.for_nodes(least, least.mean(0), batch.nodes).to(device)
    return LagTable(columns | shared, stepwise | by_step, base, unit, size)

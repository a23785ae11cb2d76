"""Weekdays as the source, and the weekend as the target."""

from copy import copy
from typing import Literal

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.machine.seeds import run_seed
from datamodules.series import Series
from datamodules.splits.base import Domain, Partition, Split, hold_out_tail
from datamodules.time.days_off import DaysOff


class WeekdayWeekend(Split):
    """Train on weekdays and score the days of `--data.weekend` (Saturday and Sunday), as the target `weekend`.

    Args:
        hours: Train on this band of local hours alone: [8, 12] is 08:00 to 11:59, and [22, 2] spans midnight.
        days: Train on this many consecutive weekdays alone.
        first_day: How many of the series' weekdays to pass over before those. With `random` the run's seed
            draws it, and successive seeds take different runs of days until all have been taken.
        by_hour: Also score each hour of the weekend, as `weekend_00` to `weekend_23`.
        validation: The share of the source, at its end, that is held out.
        keep_history: Keep training windows whose history reaches back into a weekend.
    """

    days_off = DaysOff()

    def __init__(
        self,
        hours: tuple[int, int] | None = None,
        days: int | None = None,
        first_day: int | Literal["random"] = 0,
        by_hour: bool = False,
        validation: float = 0.25,
        keep_history: bool = False,
    ) -> None:
        if hours is not None and (min(hours) < 0 or max(hours) > 24 or hours[0] == hours[1]):
            raise UserError(f"{list(hours)} is no band of hours", "give two different hours from 0 to 24, as in [8,12]")
        if first_day == "random" and days is None:
            raise UserError("a random run of days needs a length", "give --data.split.days, such as 12")
        self.hours, self.days, self.first_day, self.by_hour = hours, days, first_day, by_hour
        self.validation, self.keep_history = validation, keep_history

    def with_weekend(self, days_off: DaysOff) -> "WeekdayWeekend":
        if not days_off.weekend:
            raise UserError("the weekend has no days", "name some with --data.weekend, or choose another --data.split")
        split = copy(self)
        split.days_off = days_off
        return split

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        times = self.local_times(series)
        hour, date = times.hour.to_numpy(), times.normalize()
        weekend = self.days_off.is_weekend(date)
        weekdays = date[~weekend].unique()
        start = _drawn(len(weekdays) - (self.days or 0) + 1) if self.first_day == "random" else self.first_day
        end = len(weekdays) if self.days is None else start + self.days
        if not 0 <= start < end <= len(weekdays):
            raise UserError(
                f"the series has {len(weekdays)} weekdays, and the split asks for days {start + 1} to {end}",
                "lower --data.split.days or --data.split.first_day, or choose another --data.split",
            )
        source = np.asarray(date.isin(weekdays[start:end]))
        if self.hours is not None:
            first, last = self.hours
            source = source & ((hour - first) % 24 < ((last - first) % 24 or 24))
        targets = {"weekend": Domain(weekend)}
        if self.by_hour:
            targets |= {f"weekend_{h:02}": Domain(weekend & (hour == h), detail=True) for h in np.unique(hour[weekend])}
        return Partition(*hold_out_tail(source, self.validation, horizon), targets, keep_history=self.keep_history)


def _drawn(choices: int) -> int:
    """The run's place in one fixed shuffle of the choices. Independent draws could give two seeds the same one."""
    order = np.random.default_rng(0).permutation(max(1, choices))
    return int(order[(run_seed() or 0) % len(order)])

"""What the series did at the same point of earlier days, weeks or years."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.batch import Lagged
from datamodules.time.axis import TimeAxis
from datamodules.time.clock import DAY, DAY_OF_WEEK, HOLIDAY, TIME_OF_DAY, WEEKEND, step_seconds
from datamodules.windows.gather import Extra, Gather, Windows

Match = Literal["period", "time", "kind of day", "weekday"]

_POSITIONS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Cycle:
    """A rule that finds the earlier steps which are like a given one.

    Attributes:
        match: "period" goes back by whole periods. The others follow the local clock, and find the same "time" on any
            day, on the same "kind of day" (working or off), or on the same "weekday" unless it was a holiday.
        period: The cycle's length in steps.
        count: How many of the latest such steps to take.
    """

    match: Match
    period: float
    count: int

    @property
    def reach(self) -> int:
        """About how many steps back the oldest lag lies."""
        return round(self.count * self.period)

    def previous(self, axis: TimeAxis) -> np.ndarray:
        """For each step the last one like it, or -1. A last entry of -1 lets that value look itself up."""
        back = round(self.period) if self.match == "period" else axis.cached(self.match, self._distances)
        return np.append(np.maximum(np.arange(len(axis.times)) - back, -1), -1)

    def _distances(self, axis: TimeAxis) -> np.ndarray:
        """How far back the last step like each one lies. Where there is none, that is before the first."""
        steps = np.arange(len(calendar := axis.calendar))
        seconds = step_seconds(axis.frequency) or DAY
        slot = (calendar[:, TIME_OF_DAY] * DAY).round() // min(seconds, 3600) * (seconds < DAY)
        ordinary = calendar[:, HOLIDAY] == 0
        day = {"time": 0, "kind of day": ordinary & (calendar[:, WEEKEND] == 0), "weekday": calendar[:, DAY_OF_WEEK]}
        kind = (7 * slot + day[self.match]).astype(int)
        usable = pd.Series(np.where(ordinary | (self.match != "weekday"), steps, -1))
        return steps - usable.groupby(kind).cummax().groupby(kind).shift(fill_value=-1).to_numpy()


class EarlierCycles(Extra):
    """Puts `Lagged` readings in `batch.lagged[name]`, whatever the length of the history.

    The positions are the last `context` steps of the history, then the horizon. The lags are those of each cycle in
    turn, the latest first. A reading that is missing, withheld from training or earlier than the series is not known.

    Args:
        name: The key in `batch.lagged`.
        cycles: The rules that find the lags.
        context: How many steps of the history to cover.
        quiet: Do not tell the user when the table is too short for all lags.
    """

    def __init__(self, name: str, cycles: Sequence[Cycle], context: int = 0, quiet: bool = False) -> None:
        self.name, self.cycles, self.context, self.quiet = name, cycles, context, quiet

    def steps_back(self, windows: Windows) -> int:
        # A week may have one day off, and holidays make a weekday's lags skip weeks.
        spread = {"period": 1, "time": 1, "kind of day": 7, "weekday": 2}
        return self.context + max(
            math.ceil(each.period * (spread[each.match] * each.count + 1)) for each in self.cycles
        )

    def bind(self, windows: Windows) -> Gather:
        around = np.arange(1 - self.context, windows.horizon + 1)
        previous = [cycle.previous(windows.axis) for cycle in self.cycles]
        if not self.quiet and windows.steps < (wanted := max(cycle.reach for cycle in self.cycles) + self.context):
            windows.notes += (
                f"The model also uses readings from earlier cycles. The table has {windows.steps:,} steps; "
                f"{wanted:,} would supply them all.",
            )

        def offsets_of(origins: np.ndarray) -> np.ndarray:
            """`[origin, lag, position]`"""
            lags, now = [], origins[:, None]
            for cycle, before in zip(self.cycles, previous, strict=True):
                steps = before[now + around]
                while (ahead := steps > now).any():
                    steps = np.where(ahead, before[steps], steps)
                for _ in range(cycle.count):
                    lags.append(np.where(steps < 0, -windows.steps, steps - now))
                    steps = before[steps]
            return np.stack(lags, axis=1)

        @cache
        def every_offset() -> np.ndarray:
            parts = np.array_split(windows.origins, 1 + len(windows) * len(around) // _POSITIONS_AT_ONCE)
            return pd.unique(np.concatenate([pd.unique(offsets_of(part).ravel()) for part in parts]))

        def gather(origins: np.ndarray) -> dict[str, Lagged]:
            stacked, always = offsets_of(origins), every_offset() if windows.fixed_shapes else origins[:0]
            index, offsets = pd.factorize(np.concatenate([always, stacked.ravel()]))
            index, (values, observed) = index[len(always) :], windows.read(origins, offsets, for_batch=True)
            known = observed.view(torch.uint8).float()
            times = torch.from_numpy(offsets).float().expand(len(origins), -1)
            return {self.name: Lagged(values.mul_(known), known, times, torch.from_numpy(index).view(stacked.shape))}

        return gather


class NearHolidays(Extra):
    """`near_holidays`, `[batch, 1 + step, 3]`: whether the origin's day and each step's is, follows or precedes one."""

    def steps_back(self, windows: Windows) -> int:
        return 0

    def bind(self, windows: Windows) -> Gather:
        def derive(axis: TimeAxis) -> np.ndarray:
            days = axis.times.tz_localize(None).normalize()
            near = [axis.days_off.is_holiday(days + pd.Timedelta(days=shift)) for shift in (-1, 1)]
            return np.stack([axis.calendar[:, HOLIDAY], *near], axis=1).astype(np.float32)

        marks = windows.axis.cached("near holidays", derive)

        def gather(origins: np.ndarray) -> dict[str, Tensor]:
            return {"near_holidays": torch.from_numpy(marks[origins[:, None] + np.arange(windows.horizon + 1)])}

        return gather

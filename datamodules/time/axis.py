"""The times of a series, with what depends on them alone."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from datamodules.time.clock import full_calendar
from datamodules.time.days_off import DaysOff


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Some times. Whatever is derived from them is computed once, for the whole axis and all its parts."""

    times: pd.Index
    frequency: str | float
    days_off: DaysOff
    _whole: "TimeAxis | None" = None
    _first: int = 0
    _derived: dict[Hashable, np.ndarray] = field(default_factory=dict)

    @property
    def calendar(self) -> np.ndarray:
        """See `full_calendar`."""
        return self.cached("calendar", lambda axis: full_calendar(axis.times, axis.frequency, axis.days_off))

    def cached(self, key: Hashable, derive: Callable[["TimeAxis"], np.ndarray]) -> np.ndarray:
        """An array `[time, ...]`. `derive` is given the whole axis, so it must give distances and not positions."""
        if key not in self._derived:
            self._derived[key] = derive(self._whole or self)
        return self._derived[key][self._first : self._first + len(self.times)]

    def part(self, first: int, count: int) -> Self:
        """So many of the times, from a position on."""
        return replace(
            self, times=self.times[first : first + count], _whole=self._whole or self, _first=self._first + first
        )

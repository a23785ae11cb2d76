"""Periods that the user names."""

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import SOURCE, Domain, Partition, Split, hold_out_tail


class DateRanges(Split):
    """Score periods that you name, such as a storm or a lockdown.

    A range is [first, last] in local time. Both ends count in full: "2020-03-31" includes that whole day, and 2020
    that whole year.

    Args:
        targets: A range for each target's name.
        source: The ranges to learn from. By default, everything outside the targets.
        validation: The share of the source, at its end, that is held out.
        keep_history: Keep training windows whose history reaches back into a target.
    """

    def __init__(
        self,
        targets: dict[str, tuple[str | int, str | int]],
        source: list[tuple[str | int, str | int]] | None = None,
        validation: float = 0.25,
        keep_history: bool = False,
    ) -> None:
        if not targets or SOURCE in targets:
            raise UserError(
                f"DateRanges needs at least one target, and none may be called {SOURCE!r}",
                "give, for example, --data.split.targets '{storm: [2012-03-06, 2012-03-07]}'",
            )
        self.targets, self.source, self.validation, self.keep_history = targets, source, validation, keep_history

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        times = self.local_times(series)
        targets = {name: Domain(_within(times, *map(str, ends))) for name, ends in self.targets.items()}
        source = ~np.any([domain.steps for domain in targets.values()], axis=0)
        if self.source is not None:
            source &= np.any([_within(times, *map(str, ends)) for ends in self.source], axis=0)
        return Partition(*hold_out_tail(source, self.validation, horizon), targets, keep_history=self.keep_history)


def _within(times: pd.DatetimeIndex, first: str, last: str) -> np.ndarray:
    try:
        for end in (first, last):
            pd.to_datetime(end, format="ISO8601")  # refuses 01/02/2020, which could be either of two days
        return np.asarray((times >= pd.Period(first).start_time) & (times <= pd.Period(last).end_time))
    except ValueError:
        raise UserError(
            f"[{first}, {last}] is no range of dates", "write each end as 2020-03-31 or 2020-03-31 18:00"
        ) from None

"""Winter and summer as the source, and spring and fall as the target."""

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import Domain, Partition, Split, hold_out_tail


class Seasons(Split):
    """Train on winter and summer, and score the other months as the target `spring_fall`.

    A step belongs to the month of its own date, which for weekly counts is usually the week's first day.

    Args:
        months: The months to learn from, with January as 1.
        validation: The share of the source, at its end, that is held out.
        keep_history: Keep training windows whose history reaches back into the target. Without them, no history
            may be longer than a season.
    """

    def __init__(
        self, months: tuple[int, ...] = (12, 1, 2, 6, 7, 8), validation: float = 2 / 7, keep_history: bool = True
    ) -> None:
        if not months or not set(months) < set(range(1, 13)):
            raise UserError(
                f"{list(months)} cannot be the source's months",
                "give numbers from 1 to 12, and leave some for the target, as in --data.split.months [12,1,2,6,7,8]",
            )
        self.months, self.validation, self.keep_history = months, validation, keep_history

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        source = np.isin(self.local_times(series).month, self.months)
        targets = {"spring_fall": Domain(~source)}
        return Partition(*hold_out_tail(source, self.validation, horizon), targets, keep_history=self.keep_history)

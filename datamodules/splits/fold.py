"""One fold of a cross-validation with rolling origins."""

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import Domain, Partition, Split, hold_out_tail

TEST = "test"


class Fold(Split):
    """Learn from the steps before a cut, and score the forecasts that are made from then on, as the target `test`.

    Args:
        cut: The first step that is not learnt from, counted from 0.
        forecasts: How many forecasts to score. The first begins at the cut, and each other one a step later.
        window: Learn from so many steps before the cut. By default all.
        validation: The share of those steps, at their end, that is held out.
    """

    def __init__(self, cut: int, forecasts: int, window: int | None = None, validation: float = 0.15) -> None:
        if min(cut, forecasts, 1 if window is None else window) < 1:
            raise UserError("a fold's cut, forecasts or window is below 1", "give each a whole number of at least 1")
        self.cut, self.forecasts, self.window, self.validation = cut, forecasts, window, validation

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        after = np.arange(len(series)) - self.cut
        source = (after < 0) & (after >= -(self.window or self.cut))
        test = Domain((after >= 0) & (after < self.forecasts + horizon - 1))
        return Partition(*hold_out_tail(source, self.validation, horizon), {TEST: test})

    def refit_steps(self, partition: Partition) -> np.ndarray:
        return partition.train | partition.validation

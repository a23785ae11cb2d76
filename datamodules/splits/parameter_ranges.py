"""Simulated trajectories, divided by the ranges that their parameters were drawn from."""

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.splits.base import SOURCE, Domain, Partition, Split, hold_out_tail


class ParameterRanges(Split):
    """Train on some simulated trajectories, and score others from the same ranges and from shifted ones.

    The dataset labels each trajectory `source` or with a target's name: `interpolation` or `extrapolation`.

    Args:
        validation: The share of the source's trajectories, from its end, that is held out.
    """

    def __init__(self, validation: float = 0.125) -> None:
        self.validation = validation

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        runs = series.trajectories
        if runs is None or runs.labels is None or SOURCE not in runs.labels or len(set(runs.labels)) < 2:
            raise UserError(
                "the ParameterRanges split needs trajectories that are labelled as source and as targets",
                "use a simulated system such as --data.dataset simulated-seir, or --data.split Chronological",
            )
        labels, lengths = np.array(runs.labels), np.diff(runs.starts, append=len(series))
        train, validation = (part.repeat(lengths) for part in hold_out_tail(labels == SOURCE, self.validation))
        names = [name for name in dict.fromkeys(runs.labels) if name != SOURCE]
        return Partition(train, validation, {name: Domain((labels == name).repeat(lengths)) for name in names})

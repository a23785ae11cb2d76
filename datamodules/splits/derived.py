"""The splits that a run derives from the user's: to refit, and to keep learnt rows out of its domains."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.info import DataInfo
from datamodules.series import Series
from datamodules.splits.base import OVERALL, Domain, Partition, Split
from datamodules.splits.chronological import Chronological
from datamodules.stored.learnt import seen_steps, trained_on_just, unrecorded
from datamodules.time.days_off import DaysOff

_MOSTLY_NEW = 4  # with so many times more new rows, the few of training are too few to fit naive baselines on


class Derived(Split):
    """A split that changes the partition of another."""

    def __init__(self, split: Split | None) -> None:
        self.split = split or Chronological()

    def with_weekend(self, days_off: DaysOff) -> Self:
        return self._over(self.split.with_weekend(days_off))

    def for_windows(self, series: Series, history: int, horizon: int) -> tuple[Self, list[str]]:
        return self._over(self.split.for_windows(series, history, horizon)[0]), []

    def for_trained(self, trained: tuple[str, ...], series: Series) -> Self:
        return self._over(self.split.for_trained(trained, series))

    def refit_steps(self, partition: Partition) -> np.ndarray:
        return self.split.refit_steps(partition)

    def _over(self, split: Split) -> Self:
        (changed := copy(self)).split = split
        return changed


class EveryRow(Derived):
    """Trains on all that another split allows. Its validation steps are those which that split never trained on."""

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        own = self.split.partition(series, graph, horizon)
        steps = self.split.refit_steps(own)
        held_out = steps & own.scored
        targets = {name: domain for name, domain in own.targets.items() if not (domain.steps & steps).any()}
        return Partition(steps, held_out, targets, own.source_nodes)


class Unseen(Derived):
    """What trained weights are scored on. On the table of their training, that is the split as it was.

    On any other, `source` is only the rows that validated them, and the other rows that they never saw are targets.

    Args:
        split: The split that names the targets.
        info: The model's.
        missing: The value that stands for no reading.
        chosen: Whether the split was chosen for this table, so that its own targets are all that is wanted.
    """

    def __init__(self, split: Split | None, info: DataInfo, missing: float | None, chosen: bool) -> None:
        super().__init__(split)
        self.info, self.missing, self.chosen = info, missing, chosen

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        try:
            own = self.split.partition(series, graph, horizon)
        except UserError:
            if self.chosen:
                raise
            own = Partition(nothing := np.zeros(len(series), bool), nothing, {})  # it names dates of another period
        misnamed = self.chosen and not all(each.steps.any() for each in own.targets.values())
        if misnamed or trained_on_just(self.info, series, own, self.missing):
            return own
        learnt, source = seen_steps(self.info, series)
        unseen = ~(learnt | source)
        if np.array_equal(own.validation, source) and source.any() and not (own.scored & learnt).any():
            return own  # it has learnt from other tables too
        if self.chosen:
            targets = own.targets_within(unseen)
        else:
            targets = self.split.targets_among(unseen, own, horizon) or {OVERALL: Domain(unseen)}
        notes = [f"The weights learnt from {learnt.sum():,} of these {len(series):,} steps, which are not scored."]
        notes = notes if learnt.any() else [f"The weights saw none of these {len(series):,} steps: all are targets."]
        train = learnt & (_MOSTLY_NEW * learnt.sum() >= unseen.sum())
        remarks = {"notes": tuple(notes), "warnings": tuple(unrecorded(self.info))}
        return replace(own, train=train, validation=source, targets=targets, partial=True, **remarks)  # type: ignore[arg-type]


class FineTuning(Derived):
    """A split for weights that have `learnt` some steps. A chronological one moves on to the steps after those.

    Args:
        split: The run's split.
        learnt: bool `[time]`.
        on_new_rows: Whether a chronological split divides the later steps by its shares, and not the whole series.
    """

    def __init__(self, split: Split | None, learnt: np.ndarray, on_new_rows: bool) -> None:
        super().__init__(split)
        self.learnt, self.on_new_rows = learnt, on_new_rows

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        own = self.split.partition(series, graph, horizon)
        if isinstance(self.split, Chronological) and series.trajectories is None:
            first = np.flatnonzero(self.learnt).max(initial=-1) + 1
            cut = first + self.on_new_rows * round(self.split.train * (len(series) - first))
            if cut > own.train.sum():
                return replace(self.split.from_step(cut, len(series), horizon), partial=True)
        targets = own.targets_within(~self.learnt)
        return replace(own, validation=own.validation & ~self.learnt, targets=targets, partial=True)


class Latest(Split):
    """For a forecast with no fit before it: every row is the source, and the latest windows show its errors.

    Args:
        windows: How many, at most.
    """

    def __init__(self, windows: int) -> None:
        self.windows = windows

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        latest = np.arange(len(series))[::-1] < (horizon + self.windows - 1 if self.windows else 0)
        return Partition(np.ones(len(series), bool), latest, {}, partial=True, to_forecast=True)

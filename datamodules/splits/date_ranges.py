"""Periods that the user names, on a network that may gain and lose nodes."""

from copy import copy
from hashlib import sha256

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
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
        added: Nodes that only the targets have: their ids, or a share of all nodes.
        removed: Nodes that only the source has, likewise.
        seed: Which nodes a share takes. It does not follow the run's seed, so all runs share one task.
    """

    def __init__(
        self,
        targets: dict[str, tuple[str | int, str | int]],
        source: list[tuple[str | int, str | int]] | None = None,
        validation: float = 0.25,
        keep_history: bool = False,
        added: float | list[str | int] | None = None,
        removed: float | list[str | int] | None = None,
        seed: int = 0,
    ) -> None:
        if not targets or SOURCE in targets:
            raise UserError(
                f"DateRanges needs at least one target, and none may be called {SOURCE!r}",
                "give, for example, --data.split.targets '{storm: [2012-03-06, 2012-03-07]}'",
            )
        self.targets, self.source, self.validation, self.keep_history = targets, source, validation, keep_history
        self.added, self.removed, self.seed = added, removed, seed
        self._trained: tuple[str, ...] | None = None

    def partition(self, series: Series, graph: Graph, horizon: int) -> Partition:
        times = self.local_times(series)
        source_nodes, target_nodes = self._nodes(series.nodes)
        targets = {name: Domain(_within(times, *map(str, ends)), target_nodes) for name, ends in self.targets.items()}
        source = ~np.any([domain.steps for domain in targets.values()], axis=0)
        if self.source is not None:
            source &= np.any([_within(times, *map(str, ends)) for ends in self.source], axis=0)
        return Partition(*hold_out_tail(source, self.validation, horizon), targets, source_nodes, self.keep_history)

    def for_trained(self, trained: tuple[str, ...], series: Series) -> Split:
        (split := copy(self))._trained = trained
        return split

    def _nodes(self, nodes: tuple[str, ...]) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The source's and the targets', or None for all. In another table, a model's own nodes are the source's."""
        if not (self.added or self.removed):
            return None, None
        order = np.argsort([sha256(f"{self.seed} {node}".encode()).hexdigest() for node in nodes])
        added, removed = self._chosen("added", nodes, order), self._chosen("removed", nodes, order[::-1])
        if self._trained is not None and self.added:
            added = ~np.isin(nodes, self._trained)
        elif (added & removed).any() or (added | removed).all():
            both = np.array(nodes)[added & removed].tolist()
            raise UserError(
                f"{some(both)} would be both added and removed" if both else "no node would be kept",
                "give --data.split.added and --data.split.removed different nodes, and leave some to neither",
            )
        source, targets = (
            np.flatnonzero(~each) if each.any() and not each.all() else None for each in (added, removed)
        )
        return source, targets

    def _chosen(self, name: str, nodes: tuple[str, ...], order: np.ndarray) -> np.ndarray:
        """bool `[node]`: those that a setting names, or its share of the first in `order`."""
        if isinstance(wanted := getattr(self, name) or [], int | float):
            if not 0 < wanted < 1:
                fix = "give a share of the nodes below 1, such as 0.2, or a list of ids such as [a,b]"
                raise UserError(f"--data.split.{name} is {wanted}", fix)
            return np.isin(np.arange(len(nodes)), order[: max(1, round(wanted * len(nodes)))])
        ids = [str(each) for each in wanted]
        if self._trained is None and (absent := sorted(set(ids) - set(nodes))):
            fix = f"name some of its nodes ({some(nodes)}), or give a share such as 0.2"
            raise UserError(f"--data.split.{name} names {some(absent)}, which the series lacks", fix)
        return np.isin(nodes, ids)


def _within(times: pd.DatetimeIndex, first: str, last: str) -> np.ndarray:
    try:
        for end in (first, last):
            pd.to_datetime(end, format="ISO8601")  # refuses 01/02/2020, which could be either of two days
        return np.asarray((times >= pd.Period(first).start_time) & (times <= pd.Period(last).end_time))
    except ValueError:
        raise UserError(
            f"[{first}, {last}] is no range of dates", "write each end as 2020-03-31 or 2020-03-31 18:00"
        ) from None

"""Readings on a regular time grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from datamodules.covariates.covariate import Covariate
from datamodules.groups import Groups
from datamodules.time.trajectories import Trajectories


@dataclass(frozen=True, eq=False)
class Series:
    """Readings on a regular time grid.

    Attributes:
        values: float32 `[time, node, channel]`, NaN where missing. It may be a read-only memory map. A reader
            gives float64 where float32 would round large values, which `datamodules.offsets` then mends.
        times: A `DatetimeIndex` (in local time, with or without a zone), or plain numbers such as seconds.
        frequency: A pandas frequency ("5min", "7D", "MS") or a timetable for dates, or the spacing of numeric times.
        nodes: The nodes' ids.
        channels: The channels' names.
        trajectories: Set when the series is many runs, whose times each start anew.
        attributes: Fixed values for each node, such as "population".
        notes: How the file was interpreted, in sentences for the user.
        warnings: What is uncertain in that interpretation, each with the flag that settles it.
        covariates: Inputs that are never forecast, each with its own times and nodes.
        offset: float64 `[node, channel]`, what was subtracted from the readings to give `values`, if anything.
        blurred: The nodes whose changes float32 cannot resolve, even with an offset.
        groups: The groups whose sums are wanted.
        rates: The channels that do not add up over nodes.
    """

    values: np.ndarray
    times: pd.Index
    frequency: str | float
    nodes: tuple[str, ...]
    channels: tuple[str, ...] = ("value",)
    trajectories: Trajectories | None = None
    attributes: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    covariates: tuple[Covariate, ...] = ()
    offset: np.ndarray | None = None
    blurred: tuple[str, ...] = ()
    groups: Groups | None = None
    rates: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    @property
    def dated(self) -> bool:
        """Whether the times are calendar dates."""
        return isinstance(self.times, pd.DatetimeIndex)

    @property
    def run_start(self) -> np.ndarray:
        """For each step, the first step of its trajectory (0 in an unbroken series)."""
        if self.trajectories is None:
            return np.zeros(len(self), dtype=np.int64)
        starts = self.trajectories.starts
        return np.repeat(starts, np.diff(starts, append=len(self)))

    def select_nodes(self, index: np.ndarray) -> "Series":
        """The series of these nodes, in this order."""
        if np.array_equal(index, np.arange(len(self.nodes))):
            return self
        return replace(
            self,
            values=self.values.take(index, axis=1),
            nodes=tuple(self.nodes[i] for i in index),
            offset=None if self.offset is None else self.offset[index],
            attributes={name: values[index] for name, values in self.attributes.items()},
        )

    def with_blank_nodes(self, nodes: Sequence[str]) -> "Series":
        """With those of some nodes that it lacks, and no reading for them."""
        if not (new := tuple(sorted({*nodes} - {*self.nodes}))):
            return self
        values = np.pad(self.values, ((0, 0), (0, len(new)), (0, 0)), constant_values=np.nan)
        return replace(self, values=values, nodes=self.nodes + new, attributes={})

    def select_channels(self, index: np.ndarray) -> "Series":
        """The series of these channels, in this order."""
        if np.array_equal(index, np.arange(len(self.channels))):
            return self
        channels, offset = (
            tuple(self.channels[i] for i in index),
            None if self.offset is None else self.offset[:, index],
        )
        return replace(self, values=self.values.take(index, axis=2), channels=channels, offset=offset)


def natural_order(ids: Sequence[str]) -> np.ndarray:
    """The permutation that sorts ids with their digits read as numbers, so that "s2" precedes "s10"."""
    pad = partial(re.compile(r"\d+").sub, lambda digits: digits[0].zfill(24))
    keys = [(name.zfill(24) if name.isdecimal() else pad(name), name) for name in ids]
    return np.array(sorted(range(len(ids)), key=keys.__getitem__), dtype=np.int64)

"""What is known of a table when a rule is applied to it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.readers.cells.headers import melted
from datamodules.readers.cells.times import read_times
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.rows import time_codes
from datamodules.readers.source import flag
from datamodules.readers.table import Table, count, pairs
from datamodules.readers.tables.selection import filled
from datamodules.schema import Layout, Role

REPEATS = 1.3  # rows for each time, from which a table is long


@dataclass(frozen=True, eq=False)
class Survey:
    """A table, the flags, and the layout as far as it is decided. A rule returns what it adds, and changes nothing."""

    whole: Table
    flags: SeriesOptions
    layout: Layout

    @property
    def table(self) -> Table:
        return filled(self.whole, self.layout.filled)

    @cached_property
    def keys(self) -> list[str]:
        return list(self.whole.keys)

    @cached_property
    def open(self) -> list[int]:
        """The columns without a role."""
        taken = {column for group in melted(self.whole, self.layout).values() for _, column in group}
        return [i for i, key in enumerate(self.keys) if key not in self.layout.roles and i not in taken]

    @cached_property
    def free(self) -> list[int]:
        """The same without those that are made from the names of files."""
        return [column for column in self.open if not self.whole.is_added(column)] if self.whole.added else self.open

    @property
    def times(self) -> pd.Index | None:
        return read_times(self.table, self.layout.clock) if self.layout.clock.columns else None

    @cached_property
    def moments(self) -> np.ndarray:
        """A code for each row, the same for rows of one time, trajectory and channel."""
        table, clock = self.table, self.layout.clock
        if clock.columns and table.memo.get("moments", [None])[0] != clock:
            table.memo["moments"] = clock, time_codes(self.times)[0]
        untimed = np.zeros(len(table), np.int64) if self.layout.across else np.arange(len(table))
        return self.codes(self.having("trajectory", "channel"), table.memo["moments"][1] if clock.columns else untimed)

    @property
    def repeats(self) -> bool:
        """Whether a time usually has several rows."""
        return len(self.whole) >= REPEATS * count(self.moments)

    @cached_property
    def most(self) -> int:
        """The most rows that a time has."""
        return int(np.bincount(self.moments).max())

    def codes(self, columns: Iterable[int], within: np.ndarray | None = None) -> np.ndarray:
        """A code for each row, the same for rows with the same labels in these columns, and the same code `within`."""
        for column in columns:
            labels = self.table.labels(column)[0]
            within = labels if within is None else pairs(within, labels)
        return np.zeros(len(self.whole), np.int64) if within is None else within

    def named(self, pattern: re.Pattern[str] | str) -> list[int]:
        return self.whole.named(pattern, self.open)

    def having(self, *roles: Role) -> list[int]:
        return self.whole.at(self.layout.having(*roles))

    def flag(self, name: str, columns: Iterable[int]) -> str:
        return flag(name, map(self.whole.title, columns))

    def given(self, role: Role, columns: Iterable[int]) -> "Survey":
        roles = {self.keys[column]: role for column in columns}
        return self.but(roles=self.layout.roles | roles) if roles else self

    def but(self, **changes: object) -> "Survey":
        return replace(self, layout=replace(self.layout, **changes))  # type: ignore[arg-type]

    def with_filled(self, columns: Iterable[int]) -> "Survey":
        return self.but(filled=tuple(dict.fromkeys([*self.layout.filled, *(self.keys[column] for column in columns)])))

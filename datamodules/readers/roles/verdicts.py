"""The roles that a column can have, and the record of which it has and why."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers.ids import listed
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import flag
from datamodules.readers.table import Table


class Role(StrEnum):
    TIME = "time"
    NODE = "node"
    CHANNEL = "channel"
    TRAJECTORY = "trajectory"
    READING = "reading"
    ATTRIBUTE = "attribute"
    STATUS = "status"
    ID = "id"
    TOTAL = "total"
    COVARIATE = "covariate"  # only ever given by a caller, who takes the cells from `SeriesFile.column`
    UNUSED = "unused"


REPEATS = 1.3  # rows for each time, from which a table is long
_LEFT_OUT = (Role.ATTRIBUTE, Role.STATUS, Role.ID, Role.TOTAL, Role.UNUSED)


class Verdict(NamedTuple):
    """A column's role, and how sure it is.

    Attributes:
        reason: The evidence, as words that follow the column's name. It is empty if the user gave the role.
        sure: Whether the evidence leaves no doubt.
        fix: How to settle a doubt, where `--data.keep` and `--data.ignore` do not. IGNORE in it stands for the latter.
    """

    role: Role
    reason: str = ""
    sure: bool = True
    fix: str = ""


@dataclass(frozen=True, eq=False)
class Across:
    """Columns of readings whose names are times.

    Attributes:
        columns: For each time in turn, its column of each channel.
        kind: What the names are: whole dates, or a row's seconds, periods, days or months.
        steps: The dates as text, or else how many of those units each time is into its row.
        channels: The channels, where each has a column for every time.
        length: The seconds in a period.
        ending: Whether periods are dated by their ends.
    """

    columns: list[int]
    kind: Literal["dates", "seconds", "periods", "days", "months"]
    steps: np.ndarray
    channels: tuple[str, ...] = ("value",)
    length: int = 3600
    ending: bool = False


@dataclass(eq=False)
class Roles:
    """A table with the roles of its columns, as they are found.

    Attributes:
        known: Columns that a trained model reads. Like those of `--data.keep`, they can only be readings.
        trained_nodes: That model's nodes.
        trained_wide: Whether they are columns here.
        clock: The columns that make up a row's time, by their part in it.
        times: Each row's time, if it has one.
        moments: A code for each row, the same for rows of one time, trajectory and channel.
        node_of: A code for each row, the same for rows of one node, if a row is of one node.
        advice: What to add to the fix, if the rows then fit no time grid.
    """

    table: Table
    options: SeriesOptions
    known: set[int] = field(default_factory=set)
    trained_nodes: tuple[str, ...] = ()
    trained_wide: bool = False
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    clock: dict[str, int] = field(default_factory=dict)
    times: pd.Index | None = None
    across: Across | None = None
    moments: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    node_of: np.ndarray | None = None
    advice: str = ""

    @property
    def free(self) -> list[int]:
        """The columns without a role, but for those made from the names of files."""
        columns = [column for column in range(self.table.width) if column not in self.verdicts]
        return [column for column in columns if not self.is_added(column)] if self.table.added else columns

    @property
    def missing(self) -> list[str]:
        """The texts that stand for no reading here, besides the usual ones."""
        return listed(self.options.na_values) + ["X"] * self.is_fluview

    @property
    def is_fluview(self) -> bool:
        return all(name in self.table.words for name in ("region_type", "region", "year", "week"))

    @property
    def repeats(self) -> bool:
        """Whether a time usually has several rows."""
        return len(self.table) >= REPEATS * count(self.moments)

    def is_added(self, column: int) -> bool:
        """Whether a column is made from the names of files."""
        return self.table.title(column) in self.table.added

    def named(self, pattern: re.Pattern[str] | str) -> list[int]:
        """The columns without a role whose simplified names match."""
        return [column for column in self.table.named(pattern) if column not in self.verdicts]

    def having(self, role: Role) -> list[int]:
        return [column for column, verdict in self.verdicts.items() if verdict.role == role]

    def claim(self, column: int, role: Role, option: str) -> None:
        """Give a column the role that a flag names."""
        if (verdict := self.verdicts.get(column)) and verdict.role != role and column not in self.known:
            cause = f"Column {self.table.name(column)} is named for two roles: {verdict.role} and {role}."
            raise self.table.source.error(cause, f"Set --data.{option} to another column.", "header")
        self.verdicts[column] = Verdict(role)

    def report(self, verdicts: dict[str, Verdict]) -> None:
        """Tell the user: a warning with its flag for each doubt, and a note for what is surely no reading."""
        groups = defaultdict(list)
        for name, verdict in verdicts.items():
            if verdict.reason:
                groups[verdict].append(name)
        for verdict, names in groups.items():
            keep, ignore = (flag(name, listed(getattr(self.options, name)) + names) for name in ("keep", "ignore"))
            if verdict.role in _LEFT_OUT:
                found = f"Left out {some(names, 10)}, {'each of ' * (len(names) > 1)}which {verdict.reason}."
                fix = f"If that is right, set {ignore}; if not, {keep}."
            else:
                role = "node ids" if verdict.role == Role.NODE else f"{verdict.role}s"
                found = f"Took {some(names, 10)} as {role}, though {'each' if names[1:] else 'it'} {verdict.reason}."
                fix = f"If that is right, set {keep}; if not, {ignore}."
            if not verdict.sure:
                self.table.source.warn(found, verdict.fix.replace("IGNORE", ignore) or fix)
            elif verdict.role in _LEFT_OUT:
                self.table.source.note(found)


def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes from 0 for the distinct pairs of two codes."""
    joined, size = first.astype(np.int64) * count(second) + second, count(first) * count(second)
    if size > 4 * len(joined):
        return pd.factorize(joined)[0]
    present = np.zeros(size, bool)  # where most pairs occur, a look-up table is several times faster than hashing
    present[joined] = True
    return joined if present.all() else (np.cumsum(present) - 1)[joined]


def count(codes: np.ndarray) -> int:
    """How many distinct codes there are."""
    return int(codes.max()) + 1

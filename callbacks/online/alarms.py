"""The shift monitor's alarms, one for each step, node, channel and kind."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Found: TypeAlias = tuple[np.ndarray, ...]  # the columns of `Alarms`, with a series' rows for times


class Alarms(NamedTuple):
    """Alarms as columns, which cost far less to join and to select from than a DataFrame does."""

    time: pd.Index
    node: np.ndarray
    channel: np.ndarray
    kind: np.ndarray
    severity: np.ndarray

    @classmethod
    def of(cls, times: pd.Index, found: Iterable[Found]) -> "Alarms":
        """Those that were found in a series with these times, in time order."""
        none = (np.zeros(0, int), *np.zeros((3, 0), object), np.zeros(0))
        rows, *columns = (np.concatenate(column) for column in zip(none, *found, strict=True))
        order = np.lexsort((*(column.astype(str) for column in columns[2::-1]), rows))
        return cls(times[rows[order]], *(each[order] for each in columns))

    def select(self, which: np.ndarray | slice) -> "Alarms":
        return Alarms(*(column[which] for column in self))

    def followed_by(self, later: "Alarms") -> "Alarms":
        if not len(self.time) or not len(later.time):
            return self if len(self.time) else later
        return Alarms(self.time.append(later.time), *map(np.concatenate, zip(self[1:], later[1:], strict=True)))

    def without(self, others: "Alarms") -> "Alarms":
        """Those that are not among some others, whatever their severity."""
        known = set(zip(*others[:-1], strict=True))
        return self.select(np.array([key not in known for key in zip(*self[:-1], strict=True)], bool))

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            self._asdict() | {"time": self.time.array.copy(), "severity": self.severity.copy()}, copy=False
        )


ALARM_COLUMNS = Alarms._fields

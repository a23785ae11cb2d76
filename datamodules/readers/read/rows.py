"""Rows of readings: what every layout is turned into."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.zones import skipped, to_local
from datamodules.readers.source import Source
from datamodules.schema import Clock


@dataclass(frozen=True, eq=False)
class Rows:
    """What a file holds, in its own order.

    Attributes:
        values: `[row, ...]`. A row fills one step, or one node of it if `node_of` is set, or some channels of that if
            `channel_of` is set too.
        times: Each row's time, or None if rows are just consecutive.
        place: Where a row of the file is.
        channel_of: Which of the equal groups of channels each row fills.
        rows: The row of the file that each is from, where that is not the same.
    """

    source: Source
    values: np.ndarray
    times: pd.Index | None
    place: Callable[[int], str]
    nodes: tuple[str, ...] = ("0",)
    channels: tuple[str, ...] = ("value",)
    node_of: np.ndarray | None = None
    channel_of: np.ndarray | None = None
    run_of: np.ndarray | None = None
    runs: tuple[str, ...] = ()
    rows: np.ndarray | None = None

    @property
    def file_rows(self) -> np.ndarray:
        return np.arange(len(self.values)) if self.rows is None else self.rows

    @property
    def blank(self) -> np.ndarray:
        return np.isnan(self.values.reshape(len(self.values), -1)).all(axis=1)

    @cached_property
    def distinct(self) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        """A code for each row, and the distinct times with their runs, sorted by run and time."""
        codes, times = time_codes(self.times)
        if self.run_of is None:
            return codes, times, np.zeros(len(times), np.int64)
        codes, both = pd.factorize(self.run_of.astype(np.int64) * len(times) + codes, sort=True)
        return codes, times[both % len(times)], both // len(times)

    def where(self, row: int) -> str:
        """Where one of these rows is in the file."""
        return self.place(row if self.rows is None else int(self.rows[row]))

    def error(self, cause: str, fix: str, row: int) -> UserError:
        return self.source.error(cause, fix, self.where(row))

    def take(self, index: np.ndarray) -> "Rows":
        by_row = {name: getattr(self, name) for name in ("values", "times", "node_of", "channel_of", "run_of")}
        taken = {name: rows[index] for name, rows in by_row.items() if rows is not None}
        return replace(self, rows=self.file_rows[index], **taken)

    def split(self, parts: int) -> "Rows":
        """Each row as several, which share its values between them."""
        rows = replace(self, values=self.values[:, :0]).take(np.repeat(np.arange(len(self.values)), parts))
        return replace(rows, values=self.values.reshape(len(self.values) * parts, -1))

    def slots(self, steps: np.ndarray | None = None) -> np.ndarray:
        """Number the parts of the series that the rows fill at `steps`; or else their runs, nodes and channels."""
        steps = self.run_of if steps is None else steps
        slots = np.zeros(len(self.values), np.int64) if steps is None else steps.astype(np.int64)
        if self.node_of is not None:
            slots = slots * len(self.nodes) + self.node_of
        if self.channel_of is not None:
            slots = slots * (len(self.channels) // self.values.shape[1]) + self.channel_of
        return slots

    def in_local_time(self, clock: Clock, marks: Callable[[], np.ndarray] | None = None) -> "Rows":
        """`marks` gives a code for each row of the file that may tell the two passes of a repeated hour apart."""
        times, zone, rows = self.times, clock.zone or clock.timezone, self
        if not isinstance(times, pd.DatetimeIndex):
            return self
        if times.tz is None and _are_inexact_minutes(times):
            rows = replace(self, times=(times := times.round("min")))
        if zone is None:
            return rows
        if times.tz is None:
            if not (absent := skipped(times, zone) & rows.blank).all():  # stand-ins for the hour that never was
                rows = rows.take(np.flatnonzero(~absent)) if absent.any() else rows
            times = to_local(rows.times, zone, rows.error, rows.slots(), marks and (lambda: marks()[rows.file_rows]))
        return replace(rows, times=to_local(times, clock.timezone, rows.error))


def time_codes(times: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """A code for each time, and the distinct times, ascending. Rows that are sorted already need no hashing."""
    if len(times) == 1:
        return np.zeros(1, np.int64), times
    if not times.is_monotonic_increasing:
        return pd.factorize(times, sort=True)
    new = np.append(True, times[1:] != times[:-1])
    return np.cumsum(new) - 1, times[new]


def _are_inexact_minutes(times: pd.DatetimeIndex) -> bool:
    """A spreadsheet stores fractions of days, so that 02:00 comes back as 01:59:59.997."""
    past = (ticks := times.as_unit("us").asi8) % 60_000_000
    return past.any() and (np.minimum(past, 60_000_000 - past) <= 10_000).all() and np.ptp(ticks) > 60_000_000

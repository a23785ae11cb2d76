"""Rows of readings: what every layout is turned into."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Readings:
    """What a file holds, in its own order.

    Attributes:
        values: float32 `[row, ...]`. A row fills one step, or one node of it if `node_of` is set, or some channels of
            that if `channel_of` is set too.
        times: Each row's time, or None if rows are just consecutive.
        place: Where a row of the file is.
        channel_of: Which of the equal groups of channels each row fills.
        rows: The row of the file that each is from, where that is not the same.
        marks: For each row of the file, a code that may tell the two passes of a repeated hour apart.
        zone: The time zone that the file names.
        advice: What to add to the fix, if the rows fit no time grid.
    """

    values: np.ndarray
    times: pd.Index | None
    nodes: tuple[str, ...]
    channels: tuple[str, ...]
    place: Callable[[int], str]
    node_of: np.ndarray | None = None
    channel_of: np.ndarray | None = None
    run_of: np.ndarray | None = None
    runs: tuple[str, ...] = ()
    rows: np.ndarray | None = None
    marks: Callable[[], np.ndarray] | None = None
    zone: str | None = None
    advice: str = ""

    @property
    def file_rows(self) -> np.ndarray:
        return np.arange(len(self.values)) if self.rows is None else self.rows

    def where(self, row: int) -> str:
        """Where one of these rows is in the file."""
        return self.place(row if self.rows is None else int(self.rows[row]))

    def take(self, index: np.ndarray) -> "Readings":
        """These rows."""
        by_row = {name: getattr(self, name) for name in ("values", "times", "node_of", "channel_of", "run_of")}
        taken = {name: rows[index] for name, rows in by_row.items() if rows is not None}
        return replace(self, rows=self.file_rows[index], **taken)

    def split(self, parts: int) -> "Readings":
        """Each row as several, which share its values between them."""
        rows = replace(self, values=self.values[:, :0]).take(np.repeat(np.arange(len(self.values)), parts))
        return replace(rows, values=self.values.reshape(len(self.values) * parts, -1))

"""Rows of readings, and how they become a series."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.readers.timegrid.grid import TimeGrid, counted_times, make_grid
from datamodules.readers.timegrid.zones import to_local
from datamodules.series import Series, Trajectories

_SENTINELS = (-999, -9999, -99999)


@dataclass(frozen=True)
class Readings:
    """What a file holds, in its own order.

    Attributes:
        values: float32 `[row, ...]`. A row fills one step, or one node of it if `node_of` is set, or one channel of
            that if `channel_of` is set too.
        times: Each row's time, or None if rows are just consecutive.
        place: Where a row is in the file.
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


def to_series(source: Source, readings: Readings, options: SeriesOptions, regular: bool) -> Series:
    """Sort the rows onto a time grid. Values that are in order already are not copied."""

    def complain(cause: str, fix: str, row: int) -> UserError:
        return source.error(cause, fix, readings.place(row))

    shape = len(readings.nodes), len(readings.channels)
    times = _row_times(source, readings, options)
    if isinstance(times, pd.DatetimeIndex):
        groups = _slots(readings, np.zeros(len(times), np.int64) if readings.run_of is None else readings.run_of)
        times = to_local(source, times, options.timezone, groups, complain)
    grid = make_grid(source, times, readings.run_of, readings.node_of, options, regular, complain, shape[0] * shape[1])
    slots = _slots(readings, grid.steps)
    rows = readings.values.reshape(len(slots), -1)
    count = len(grid.times) * shape[0] * shape[1] // rows.shape[1]
    if count == len(slots) and (np.diff(slots) == 1).all():
        values = readings.values
    else:
        source.check_cells(count * rows.shape[1])
        values = np.full((count, rows.shape[1]), np.nan, np.float32)
        values[slots] = rows
        repeated = np.flatnonzero(np.bincount(slots)[slots] > 1)
        if len(repeated):
            merged = _merge(source, readings, grid, repeated, slots[repeated], options.duplicates)
            values[merged.index] = merged.to_numpy()
    values = values.reshape(len(grid.times), *shape)
    _check_values(source, values, grid, readings.nodes)
    trajectories = Trajectories(readings.runs, grid.starts) if readings.runs else None
    series = Series(values, grid.times, grid.frequency, readings.nodes, readings.channels, trajectories)
    return replace(series, notes=tuple(source.notes), warnings=tuple(source.warnings))


def _row_times(source: Source, readings: Readings, options: SeriesOptions) -> pd.Index:
    times = readings.times
    if times is None:
        runs = np.zeros(len(readings.values)) if readings.run_of is None else readings.run_of
        return counted_times(source, pd.Series(runs).groupby(runs).cumcount().to_numpy(), options)
    if options.start is None:
        return times
    if isinstance(times, pd.DatetimeIndex):
        source.note("The file has its own dates, so --data.start is not used.")
        return times
    counts = (times - times.min()).to_numpy()
    if len(counts) > 1 and ((counts % 1).any() or 1 not in np.diff(np.unique(counts))):
        cause = "--data.start dates steps that are counted 0, 1, 2, ..., and this file's times are not."
        raise source.error(cause, "Leave out --data.start, or remove the column of times.", "time column")
    return counted_times(source, counts, options)


def _slots(readings: Readings, steps: np.ndarray) -> np.ndarray:
    """Number the parts of the series that the rows fill."""
    slots = steps.astype(np.int64)
    for codes, names in ((readings.node_of, readings.nodes), (readings.channel_of, readings.channels)):
        if codes is not None:
            slots = slots * len(names) + codes
    return slots


def _merge(
    source: Source, readings: Readings, grid: TimeGrid, rows: np.ndarray, slots: np.ndarray, rule: str
) -> pd.DataFrame:
    """One row for each slot that several rows fill. A blank never conflicts with a reading."""
    values = readings.values[rows].reshape(len(rows), -1)
    groups = pd.DataFrame(values).groupby(slots)
    first = groups.first()
    conflicts = np.argwhere(np.abs(values - first.loc[slots].to_numpy()) > 0)
    if not len(conflicts):
        source.note(f"Merged {len(rows) - len(first):,} repeated rows that agree.")
        return first
    if rule != "error":
        source.note(f"Took the {rule} of the readings where {len(rows):,} rows share their times.")
        return groups.sum(min_count=1) if rule == "sum" else groups.agg(rule)
    index, column = conflicts[0]
    earlier = np.flatnonzero((slots == slots[index]) & ~np.isnan(values[:, column]))[0]
    row, time = rows[index], grid.times[grid.steps[rows[index]]]
    node = readings.nodes[column // len(readings.channels) if readings.node_of is None else readings.node_of[row]]
    fix = "Remove one, or set --data.duplicates to first, last, mean or sum."
    if isinstance(time, pd.Timestamp) and time.tz is None and time.hour < 4 and grid.frequency[-1] in "nhs":  # type: ignore[index]
        fix += " If the clocks went back then, set --data.timezone."
    if 2 * len(rows) > len(readings.values):
        fix += " If a column tells such rows apart, name it with --data.node_column or --data.trajectory_column."
    raise source.error(
        f"Conflicting duplicates: node {node!r} at {time} is {values[index, column]:g} here, "
        f"and {values[earlier, column]:g} in {readings.place(rows[earlier])}.",
        fix,
        readings.place(row),
    )


def _check_values(source: Source, values: np.ndarray, grid: TimeGrid, nodes: tuple[str, ...]) -> None:
    """Look through the values a part at a time, since they may be on disk."""
    lowest = np.full(values.shape[1:], np.nan, np.float32)
    size = max(1, (1 << 22) // lowest.size)
    for start in range(0, len(values), size):
        part = values[start : start + size]
        if np.isinf(part).any():
            step, node, _ = np.argwhere(np.isinf(part))[0]
            place = f"time {grid.times[start + step]}, node {nodes[node]!r}"
            raise source.error("A value is infinite, or too large to compute with.", "Replace it with NaN.", place)
        lowest = np.fmin(lowest, np.fmin.reduce(part))
    empty = np.isnan(lowest).all(axis=1)
    if empty.all():
        raise source.error("Every reading is missing.", "Check the export, and the columns chosen by --data.values.")
    if empty.any():
        source.note(f"Nodes with no readings at all: {some(np.array(nodes)[empty])}.")
    for sentinel in _SENTINELS:
        if (lowest == sentinel).any():
            source.warnings.append(f"Some readings are {sentinel}. If they are outages, set --data.missing {sentinel}.")

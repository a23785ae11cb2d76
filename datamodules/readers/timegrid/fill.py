"""Fill a time grid with rows of readings."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.readers.options import SeriesOptions, Trained
from datamodules.readers.reshape.readings import Readings
from datamodules.readers.source import Source
from datamodules.readers.timegrid.grid import TimeGrid, counted_times, make_grid
from datamodules.readers.timegrid.holes import choose_timetable, timetable_grid
from datamodules.readers.timegrid.zones import skipped, to_local, zone_that_repeats
from datamodules.series import Series, Trajectories

_MINUTE = np.timedelta64(1, "m")


@dataclass(frozen=True, eq=False)
class Cells:
    """Where the file's `rows` went: to these `steps` and, unless they fill whole steps, to these of the `nodes`."""

    rows: np.ndarray
    steps: np.ndarray
    node_of: np.ndarray | None
    nodes: tuple[str, ...]


def to_series(
    source: Source, readings: Readings, options: SeriesOptions, regular: bool, trained: Trained | None = None
) -> tuple[Series, Cells]:
    """Sort the rows onto a time grid. Values that are in order already are not copied."""
    readings = _in_local_time(source, replace(readings, times=_row_times(source, readings, options)), options)

    def complain(cause: str, fix: str, row: int) -> UserError:
        return source.error(cause, f"{fix} {readings.advice}".strip(), readings.where(row))

    if options.events:  # each belongs to the step that it falls in
        options, regular = SeriesOptions.like(options, snap=True), True
    shape = len(readings.nodes), len(readings.channels)
    if regular and (timetable := choose_timetable(source, readings, options, trained)) is not None:
        readings, grid = timetable_grid(source, readings, timetable, options)
    else:
        grid = make_grid(
            source, readings.times, readings.run_of, readings.node_of, options, regular, complain, shape[0] * shape[1]
        )
    values = _fill(source, readings, grid, options).reshape(len(grid.times), *shape)
    _check_values(source, values, grid, readings.nodes)
    trajectories = Trajectories(readings.runs, grid.starts) if readings.runs else None
    series = Series(values, grid.times, grid.frequency, readings.nodes, readings.channels, trajectories)
    return series, Cells(readings.file_rows, grid.steps, readings.node_of, readings.nodes)


def _in_local_time(source: Source, readings: Readings, options: SeriesOptions) -> Readings:
    times, zone = readings.times, options.timezone or readings.zone
    if not isinstance(times, pd.DatetimeIndex):
        return readings
    if times.tz is None and _are_inexact_minutes(times):
        readings = replace(readings, times=(times := times.round("min")))
    if zone is not None and times.tz is None and len(near := np.flatnonzero(skipped(times, zone))):
        blank = near[np.isnan(readings.values[near].reshape(len(near), -1)).all(axis=1)]
        if 0 < len(blank) < len(times):  # rows that stand in for the hour that never was
            readings = readings.take(np.delete(np.arange(len(times)), blank))

    def complain(cause: str, fix: str, row: int) -> UserError:
        return source.error(cause, fix, readings.where(row))

    own = readings.marks
    marks = own and (lambda: own()[readings.file_rows])
    groups = _slots(readings, np.zeros(len(readings.values), np.int64) if readings.run_of is None else readings.run_of)
    return replace(readings, times=to_local(source, readings.times, zone, groups, complain, marks))


def _are_inexact_minutes(times: pd.DatetimeIndex) -> bool:
    """A spreadsheet stores fractions of days, so that 02:00 comes back as 01:59:59.997."""
    past = times.as_unit("us").asi8 % 60_000_000
    return past.any() and (np.minimum(past, 60_000_000 - past) <= 10_000).all() and np.ptp(times.to_numpy()) > _MINUTE


def _fill(source: Source, readings: Readings, grid: TimeGrid, options: SeriesOptions) -> np.ndarray:
    slots = _slots(readings, grid.steps)
    rows = readings.values.reshape(len(slots), -1)
    count = len(grid.times) * len(readings.nodes) * len(readings.channels) // rows.shape[1]
    if options.events:
        source.check_cells(count * rows.shape[1], 12)
        source.note(f"Counted {len(slots):,} events in steps of {grid.frequency}, with 0 where there are none.")
        return np.stack([np.bincount(slots, np.nan_to_num(each), count) for each in rows.T], 1).astype(rows.dtype)
    if count == len(slots) and (np.diff(slots) == 1).all():
        return readings.values
    source.check_cells(count * rows.shape[1])
    values = np.full((count, rows.shape[1]), np.nan, rows.dtype)
    values[slots] = rows
    repeated = np.flatnonzero(
        pd.Series(slots).duplicated(keep=False) if count > 4 * len(slots) else np.bincount(slots)[slots] > 1
    )
    if len(repeated):
        merged = _merge(source, readings, grid, repeated, slots[repeated], options.duplicates)
        values[merged.index] = merged.to_numpy()
    return values


def _row_times(source: Source, readings: Readings, options: SeriesOptions) -> pd.Index:
    times = readings.times
    if times is None:
        runs = np.zeros(len(readings.values)) if readings.run_of is None else readings.run_of
        runs = _slots(readings, runs)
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
    if readings.node_of is not None:
        slots = slots * len(readings.nodes) + readings.node_of
    if readings.channel_of is not None:
        slots = slots * (len(readings.channels) // readings.values.shape[1]) + readings.channel_of
    return slots


def _merge(
    source: Source, readings: Readings, grid: TimeGrid, rows: np.ndarray, slots: np.ndarray, rule: str
) -> pd.DataFrame:
    """One row for each slot that several rows fill. A blank never conflicts with a reading."""
    values = readings.values[rows].reshape(len(rows), -1)
    groups = pd.DataFrame(values).groupby(slots)
    first = groups.first()
    conflicts = np.argwhere(np.abs(values - first.loc[slots].to_numpy()) > 0)
    if not len(conflicts) and rule != "sum":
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
    if isinstance(time, pd.Timestamp) and time.tz is None and grid.frequency[-1] in "nhs":  # type: ignore[index]
        if zone := zone_that_repeats(grid.times[np.unique(grid.steps[rows[conflicts[:, 0]]])]):
            fix = f"The clocks went back then. Give the network's own time zone, such as --data.timezone {zone}."
        elif 0 < time.hour < 4 and 2 * len(rows) < len(readings.values):
            fix += " If the clocks went back then, set --data.timezone."
    if readings.advice and "The clocks" not in fix:
        fix += f" {readings.advice}"
    elif 2 * len(rows) > len(readings.values):
        fix += " If a column tells such rows apart, name it with --data.node_column or --data.trajectory_column."
    raise source.error(
        f"Conflicting duplicates: node {node!r} at {time} is {values[index, column]:g} here, "
        f"and {values[earlier, column]:g} in {readings.where(rows[earlier])}.",
        fix,
        readings.where(row),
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

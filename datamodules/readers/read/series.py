"""`read`: a table's rows on their time grid, by its schema."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.readers.cells.zones import zone_that_repeats
from datamodules.readers.ids import match_ids
from datamodules.readers.read.arrays import Arrays, array_rows
from datamodules.readers.read.grid import Steps, at_open_times, make_steps, with_times
from datamodules.readers.read.rows import Rows
from datamodules.readers.read.tables import table_rows
from datamodules.readers.table import Table, remembered
from datamodules.schema import Grid, Layout, Schema
from datamodules.series import Series
from datamodules.time.clock import extend
from datamodules.time.timetable import timetable_of
from datamodules.time.trajectories import Trajectories

_UNLIKELY = 7  # a silence in which so many events were due happens by chance once in a thousand times


class Placed(NamedTuple):
    """A series, the rows that fill it, and the step of each."""

    series: Series
    rows: Rows
    step_of: np.ndarray


def read(table: Table | Arrays, schema: Schema) -> Series:
    """The readings on their time grid, with nodes in the file's order. A table that does not fit is an error."""
    series, source = place_rows(table, schema.layout, schema.grid).series, table.source
    nodes, channels = (
        np.flatnonzero([name not in left_out for name in names])
        for names, left_out in ((series.nodes, set(schema.left_out)), (series.channels, schema.left_out_channels))
    )
    if not len(nodes) or not len(channels):
        raise source.error("Nothing is left to read.", "Check --data.ignore.")
    series = series.select_nodes(nodes).select_channels(channels)
    if not schema.codes.keys().isdisjoint(series.channels):
        source.check_memory(2 * series.values.nbytes)
        series = replace(series, values=_without_codes(series, schema))
    return replace(series, notes=tuple(source.notes), warnings=tuple(source.warnings))


def _without_codes(series: Series, schema: Schema) -> np.ndarray:
    values = np.array(series.values)
    for channel, name in enumerate(series.channels):
        for code in schema.codes.get(name, ()):
            spared = [node for node, codes in schema.spared.get(name, {}).items() if code in codes]
            coded = ~np.isin(np.arange(len(series.nodes)), match_ids(spared, series.nodes))
            values[..., channel][(values[..., channel] == code) & coded] = np.nan
    return values


@remembered
def read_rows(table: Table | Arrays, layout: Layout) -> Rows:
    return table_rows(table, layout) if isinstance(table, Table) else array_rows(table, layout)


@remembered
def place_rows(table: Table | Arrays, layout: Layout, grid: Grid) -> Placed:
    return to_series(read_rows(table, layout), layout, grid)


def to_series(rows: Rows, layout: Layout, grid: Grid) -> Placed:
    """Sort the rows onto their grid. Values that are in order already are not copied."""
    rows = with_times(rows, grid, layout.clock.timezone)
    if grid.regular and not grid.snap and (timetable := timetable_of(grid.frequency)) is not None:
        rows = at_open_times(rows, timetable)
    steps, frequency = make_steps(rows, grid), grid.frequency or 1.0
    if layout.events and _is_unfinished(rows, steps, frequency):
        last, end = steps.times[-1], pd.Index(rows.times).max()
        rows.source.note(f"Left out the step of {last}, which is unfinished: the log ends at {end}.")
        whole = np.flatnonzero(steps.step_of < len(steps.times) - 1)
        rows, steps = rows.take(whole), Steps(steps.times[:-1], steps.step_of[whole], steps.starts)
    values = _counted(rows, steps) if layout.events else _filled(rows, steps, grid)
    values = values.reshape(len(steps.times), len(rows.nodes), len(rows.channels))
    trajectories = Trajectories(rows.runs, steps.starts) if rows.runs else None
    return Placed(Series(values, steps.times, frequency, rows.nodes, rows.channels, trajectories), rows, steps.step_of)


def _is_unfinished(rows: Rows, steps: Steps, frequency: str | float) -> bool:
    """Whether a log falls silent before the end of its last step, where earlier steps went on to have many events."""
    if len(steps.times) < 2 or rows.runs:
        return False
    edges, times = (
        each.tz_localize(None).as_unit("us").asi8 if isinstance(each, pd.DatetimeIndex) else each.to_numpy()
        for each in (extend(steps.times, frequency, 1), pd.Index(rows.times))
    )
    lengths = np.diff(edges).clip(*np.median(np.diff(edges)) * np.array([0.9, 1.1]))  # closed times are no part
    phase, last = (times - edges[steps.step_of]) / lengths[steps.step_of], steps.step_of == len(steps.times) - 1
    resolution = np.diff(np.unique(times)).min() / lengths[-1]
    later = np.mean(phase[~last] > phase[last].max() + resolution / 2)
    expected = max(last.sum() / max(1 - later, 1 / len(phase)), np.sum(steps.step_of == len(steps.times) - 2))
    return bool(later * expected > _UNLIKELY)


def _counted(rows: Rows, steps: Steps) -> np.ndarray:
    cells = len(steps.times) * len(rows.nodes) * len(rows.channels)
    rows.source.check_cells(cells, 12)
    rows.source.note(f"Counted {len(rows.values):,} events, with 0 where there are none.")
    slots, count = rows.slots(steps.step_of), cells // rows.values.shape[1]
    sums = [np.bincount(slots, np.nan_to_num(each), count) for each in rows.values.T]
    return np.stack(sums, 1).astype(rows.values.dtype)


def _filled(rows: Rows, steps: Steps, grid: Grid) -> np.ndarray:
    slots = rows.slots(steps.step_of)
    flat = rows.values.reshape(len(slots), -1)
    count = len(steps.times) * len(rows.nodes) * len(rows.channels) // flat.shape[1]
    if count == len(slots) and (np.diff(slots) == 1).all():
        return rows.values
    rows.source.check_cells(count * flat.shape[1])
    values = np.full((count, flat.shape[1]), np.nan, flat.dtype)
    values[slots] = flat
    repeated = pd.Series(slots).duplicated(keep=False) if count > 4 * len(slots) else np.bincount(slots)[slots] > 1
    if len(repeated := np.flatnonzero(repeated)):
        merged = _merged(rows, steps, repeated, slots[repeated], grid)
        values[merged.index] = merged.to_numpy()
    return values


def _merged(rows: Rows, steps: Steps, repeated: np.ndarray, slots: np.ndarray, grid: Grid) -> pd.DataFrame:
    """One row for each slot that several rows fill. A blank never conflicts with a reading."""
    values, rule = rows.values[repeated].reshape(len(repeated), -1), grid.duplicates
    groups = pd.DataFrame(values).groupby(slots)
    first = groups.first()
    conflicts = np.argwhere(np.abs(values - first.loc[slots].to_numpy()) > 0)
    if not len(conflicts) and rule != "sum":
        rows.source.note(f"Merged {len(repeated) - len(first):,} repeated rows that agree.")
        return first
    if rule != "error":
        rows.source.note(f"Took the {rule} of the readings where {len(repeated):,} rows share their times.")
        return groups.sum(min_count=1) if rule == "sum" else groups.agg(rule)
    index, column = conflicts[0]
    earlier = np.flatnonzero((slots == slots[index]) & ~np.isnan(values[:, column]))[0]
    row, time = repeated[index], steps.times[steps.step_of[repeated[index]]]
    node = rows.nodes[column // len(rows.channels) if rows.node_of is None else rows.node_of[row]]
    fix = "Remove one, or set --data.duplicates to first, last, mean or sum."
    if 2 * len(repeated) > len(rows.values):
        fix += " If a column tells such rows apart, name it with --data.node_column or --data.trajectory_column."
    elif isinstance(time, pd.Timestamp) and time.tz is None and 0 < time.hour < 4:
        fix += " If the clocks went back then, set --data.timezone."
    if isinstance(time, pd.Timestamp) and time.tz is None and str(grid.frequency)[-1] in "nhs":
        zone = zone_that_repeats(steps.times[np.unique(steps.step_of[repeated[conflicts[:, 0]]])])
        fix = f"The clocks went back then. Give the network's zone, such as --data.timezone {zone}." if zone else fix
    cause = (
        f"Conflicting duplicates: node {node!r} at {time} is {values[index, column]:g} here, "
        f"and {values[earlier, column]:g} in {rows.where(repeated[earlier])}."
    )
    raise rows.error(cause, fix, row)

"""Rows that keep to a timetable, such as business days. Its closed times are no steps of the series."""

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.options import SeriesOptions, Trained
from datamodules.readers.reshape.readings import Readings
from datamodules.readers.source import Source
from datamodules.readers.timegrid.grid import TimeGrid, check_gaps, note_absent
from datamodules.timetable import Timetable, Weekly, find_timetable, timetable_of


def choose_timetable(
    source: Source, readings: Readings, options: SeriesOptions, trained: Trained | None
) -> Timetable | None:
    """The timetable that the options name, else the trained model's, else the one that the rows show."""
    named = options.frequency if options.frequency is not None else getattr(trained, "frequency", None)
    dated = isinstance(readings.times, pd.DatetimeIndex)
    if (timetable := timetable_of(named)) is not None and not dated:
        cause = f"The times are plain numbers, and the frequency {timetable.frequency} needs dates."
        raise source.error(cause, "Add --data.start, or name the --data.time_column.")
    if named is not None or not dated or options.events or options.snap or readings.run_of is not None:
        return timetable
    if (timetable := find_timetable(readings.times)) is not None:
        note = f"The rows keep to the timetable {timetable.frequency!r}, so the closed times are no steps."
        if isinstance(timetable, Weekly):
            note += f" To count them as missing, set --data.frequency {timetable.step}."
        source.note(note)
    return timetable


def timetable_grid(
    source: Source, readings: Readings, timetable: Timetable, options: SeriesOptions
) -> tuple[Readings, TimeGrid]:
    """The rows at open times, and their grid."""
    ticks, is_open = timetable.ticks(readings.times)
    if not (options.snap or options.events or is_open.all()):
        _report_closed(source, readings, timetable, is_open)
        readings, ticks = readings.take(np.flatnonzero(is_open)), ticks[is_open]
    runs = np.zeros(len(ticks), np.int64) if readings.run_of is None else readings.run_of
    first, last = (pd.Series(ticks).groupby(runs).agg(end).to_numpy() for end in ("min", "max"))
    run, lengths = np.unique(runs, return_inverse=True)[1], last - first + 1
    starts = np.cumsum(lengths) - lengths
    steps = starts[run] + ticks - first[run]
    filled, rows = np.unique(steps, return_index=True)

    def complain(cause: str, fix: str, index: int) -> UserError:
        return source.error(cause, fix, readings.where(rows[index]))

    check_gaps(
        pd.Index(readings.times)[rows], filled, float(lengths.sum()), timetable.frequency, options.max_gap, complain
    )
    source.check_cells(int(lengths.sum()) * len(readings.nodes) * len(readings.channels))
    times = timetable.times(np.repeat(first - starts, lengths) + np.arange(lengths.sum()), readings.times)
    note_absent(source, times, steps, timetable.frequency, options)
    return readings, TimeGrid(times, timetable.frequency, steps, starts)


def _report_closed(source: Source, readings: Readings, timetable: Timetable, is_open: np.ndarray) -> None:
    """Blank rows at closed times go without a word. A table that is mostly closed has another frequency."""
    has_reading = ~np.isnan(readings.values.reshape(len(is_open), -1)).all(axis=1)
    lost = np.flatnonzero(has_reading & ~is_open)
    if not len(lost) and is_open.any():
        return
    row = lost[0] if len(lost) else 0
    found = f"outside the timetable {timetable.frequency!r}, the first at {pd.Index(readings.times)[row]}."
    if not is_open.any() or 2 * len(lost) > has_reading.sum():
        fix = "Use data of that frequency, or check --data.frequency and --data.timezone."
        raise source.error(f"Most rows are {found}", fix, readings.where(row))
    source.warn(f"Left out {len(lost):,} rows that are {found}", "To use them, fit with another --data.frequency.")

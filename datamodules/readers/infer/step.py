"""The step of a series: its frequency or timetable."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import parse_dates
from datamodules.readers.cells.frequency import DAY, Step, parse_frequency
from datamodules.readers.cells.zones import from_offsets
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.grid import JITTER, find_origin, to_ticks, with_times
from datamodules.readers.read.rows import Rows
from datamodules.readers.source import Source
from datamodules.schema import Grid
from datamodules.time.timetable import Weekly, find_timetable, timetable_of

_SECONDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10, 15, 20, 30)
_MINUTES = (1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10080)
_ROUND_STEPS = np.rint(np.array([*_SECONDS, *(60 * minutes for minutes in _MINUTES)]) * 1e6)


def infer_grid(
    rows: Rows, flags: SeriesOptions, stored: Grid | None, regular: bool = True, events: bool = False
) -> Grid:
    """The frequency that a flag names, else the stored one, else the one that the rows show."""
    source, old = rows.source, stored or Grid()
    frequency = old.frequency if flags.frequency is None else flags.frequency
    grid = Grid(frequency, regular or events, _start(rows, flags, frequency), flags.snap or events)
    grid = replace(grid, duplicates=flags.duplicates, max_gap=flags.max_gap, sparse=old.sparse)
    rows = with_times(rows, grid, flags.timezone)
    codes, times, runs = rows.distinct
    dated, timetable = isinstance(times, pd.DatetimeIndex), timetable_of(frequency)
    if dated and (flags.timezone or str(times.tz) == "UTC"):
        local = "Times are in UTC. For local days and hours in calendar splits, set --data.timezone."
        source.note(f"Times are local to {flags.timezone}." if flags.timezone else local)
    if frequency is not None and dated != (parse_frequency(frequency).unit != "number"):
        cause = f"The times are {'dates' if dated else 'plain numbers'}, and the frequency is {frequency}."
        fix = "Use a frequency with a unit, such as 5min." if dated else "Add --data.start, or use a plain number."
        raise source.error(cause, fix, "time column")
    if frequency is None and grid.snap:
        raise source.error("--data.snap needs the time between steps.", "Add --data.frequency, such as 5min.")
    if frequency is None and dated and regular and rows.run_of is None and (timetable := find_timetable(times)):
        source.note(f"The rows keep to the timetable {timetable.frequency!r}, so the closed times are no steps.")
        if isinstance(timetable, Weekly):
            source.note(f"To count the closed times as missing, set --data.frequency {timetable.step}.")
    if timetable is not None and grid.regular:
        return replace(grid, frequency=timetable.frequency)
    # Nodes' clocks may differ by moments, so the best-covered node shows the spacing best.
    seen = slice(None) if rows.node_of is None else np.unique(codes[rows.node_of == np.bincount(rows.node_of).argmax()])
    step = _evident_step(times[seen], runs[seen]) or _evident_step(times, runs)
    if frequency is not None:
        step = _checked(source, parse_frequency(frequency), step, times, runs, grid)
    elif step is None:
        raise source.error("One time alone does not show the frequency.", "Add rows, or set --data.frequency.")
    grid = replace(grid, frequency=step.frequency)
    same = old.frequency == grid.frequency
    if grid.regular and dated and times.tz is not None and ((same and old.wall_clock) or _keeps_to_clock(times, step)):
        source.note("The readings keep to the local clock through its changes, so the times are used without a zone.")
        grid = replace(grid, wall_clock=True)
    if grid.snap and rows.run_of is None and (step.unit != "us" or step.size > DAY):
        first = find_origin(to_ticks(times[:1], step), step, grid)
        grid = replace(grid, origin=old.origin if same and old.origin is not None else first)
    return grid


def _start(rows: Rows, flags: SeriesOptions, frequency: str | float | None) -> str | None:
    """The time of the first row as `with_times` reads it, if the rows are to be dated by it."""
    source = rows.source
    if flags.start is None:
        if rows.times is None:
            source.note("There are no times, so steps count from 0. For dates set --data.start and --data.frequency.")
        return None
    if isinstance(rows.times, pd.DatetimeIndex):
        source.note("The file has its own dates, so --data.start is not used.")
        return None
    if frequency is None:
        raise source.error("--data.start needs the time between rows.", "Add --data.frequency, such as 5min.")

    def complain(cause: str, fix: str, index: int) -> UserError:
        return UserError(cause, "Write it as 2012-03-01 or '2012-03-01 06:30'.", place="--data.start")

    if parse_frequency(frequency).unit == "number":
        if not np.isfinite(pd.to_numeric(flags.start, errors="coerce")):
            raise UserError(f"The frequency {frequency} has no unit.", "Write it as, say, 5min or 1h.")
        return str(flags.start)
    wall, offset = parse_dates([str(flags.start)], flags.day_first, complain, source.note)
    first = pd.DatetimeIndex(wall) if np.isnan(offset[0]) else from_offsets(source, wall, offset, flags.timezone)
    source.note(f"Dated the rows from {first[0]}, every {frequency}.")
    return str(first[0])


def _gaps(times: pd.Index, step: Step, runs: np.ndarray) -> np.ndarray:
    """The ticks between neighbours in a run. The times are sorted by run, then time."""
    gaps = np.diff(to_ticks(times, step))
    return gaps[(np.diff(runs) == 0) & (gaps > 0)]


def _evident_step(times: pd.Index, runs: np.ndarray) -> Step | None:
    """The usual spacing of sorted times; or their least, if that is common and divides the rest."""
    dated = isinstance(times, pd.DatetimeIndex)
    if not len(gaps := _gaps(times, Step(1, "us" if dated else "number"), runs)):
        return None
    if dated and np.median(gaps) > 27 * DAY:
        ends = ((times.days_in_month - times.day < 4).all() and np.ptp(gaps) > 0) or times.is_month_end.all()
        months = _gaps(times, Step(1, "MS"), runs)
        if len(months) and (ends or np.bincount(times.day).max() > 0.8 * len(times)):
            return Step(_usual(months), "ME" if ends else "MS")
    size = _usual(gaps)
    if dated:
        if size in gaps and np.mean(gaps % size == 0) > 0.9 and abs(size - DAY) != 3600e6:
            return Step(size, "us")
        nearest = _ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / size)).argmin()]
        return Step(nearest if abs(nearest / size - 1) < JITTER else size, "us")
    counts = np.rint(gaps / size)
    size = gaps[np.abs(gaps / size - 1) < 2 * JITTER].mean()
    # The shortest decimal that drifts by no more than rounding in the file would explain.
    error = np.abs(gaps - counts * size)[counts == 1].max(initial=0) / max(1, (counts == 1).sum()) + 1e-9 * size
    return Step(next(short for n in range(17) if abs((short := float(f"{size:.{n}e}")) - size) <= error), "number")


def _usual(gaps: np.ndarray) -> float:
    """The commonest gap, allowing for jitter."""
    gaps = np.sort(gaps)
    reach = np.searchsorted(gaps, gaps * (1 + 2 * JITTER), "right") - np.arange(len(gaps))
    multiples = gaps / gaps[0]
    least = reach[0] >= 0.1 * len(gaps) and np.abs(multiples - np.rint(multiples)).max() < 1e-3
    first = 0 if least else int(reach.argmax())
    return float(gaps[first + (reach[first] - 1) // 2])


def _checked(source: Source, given: Step, evident: Step | None, times: pd.Index, runs: np.ndarray, grid: Grid) -> Step:
    """A given step, if the rows agree with it. Months are dated as the rows date them."""
    if given.monthly and evident is not None and evident.monthly:
        given = given._replace(unit=evident.unit)
    if evident is None or grid.snap or not grid.regular:
        return given
    gaps = _gaps(times, given, runs) / given.size
    finer = evident.size < given.size * (1 - JITTER) if evident.unit == given.unit else given.monthly
    drifts = given.unit == "number" and len(gaps) > 20 and 0.01 < abs(evident.size / given.size - 1) < 2 * JITTER
    if finer or drifts or not (grid.sparse or (np.abs(gaps - 1) <= 2 * JITTER).any()):
        cause = f"The rows are {evident.frequency} apart, but the frequency should be {given.frequency}."
        fix = "Use data of that frequency, or resample these with --data.snap true --data.duplicates mean."
        raise source.error(cause, fix, "time column")
    return given


def _keeps_to_clock(times: pd.DatetimeIndex, step: Step) -> bool:
    """Readings at fixed hours, such as every sixth, are regular on the clock and not in elapsed time."""
    elapsed, wall = (np.ptp(to_ticks(each, step) % step.size) for each in (times, times.tz_localize(None)))
    return bool(elapsed and not wall)

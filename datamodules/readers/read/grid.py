"""Lay rows on a regular grid of times.

Times are worked on as float64 ticks: microseconds for dates, months for monthly dates, or the numbers themselves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import Complaint
from datamodules.readers.cells.frequency import DAY, Step, parse_frequency
from datamodules.readers.cells.zones import to_local
from datamodules.readers.read.rows import Rows
from datamodules.readers.source import flag
from datamodules.schema import Grid
from datamodules.time.timetable import Timetable, timetable_of

JITTER = 0.1  # the share of a step by which a time may miss the grid


class Steps(NamedTuple):
    """The grid's `times`, the `step_of` each row, and the first step of each run."""

    times: pd.Index
    step_of: np.ndarray
    starts: np.ndarray


def to_ticks(times: pd.Index, step: Step) -> np.ndarray:
    """Steps of a day or more follow the wall clock. Shorter ones follow elapsed time."""
    if step.unit == "number":
        return times.to_numpy(np.float64)
    if step.monthly:
        return (times.tz_localize(None).to_numpy().astype("datetime64[M]")).astype(np.float64)
    times = times.tz_localize(None) if times.tz is not None and step.size % DAY == 0 else times
    return (times if times.unit == "us" else times.as_unit("us")).asi8.astype(np.float64)


def _from_ticks(ticks: np.ndarray, step: Step, like: pd.Index) -> pd.Index:
    if step.unit == "number":
        whole = step.size % 1 == 0 and (ticks % 1 == 0).all()
        return pd.Index(ticks.astype(np.int64) if whole else ticks.round(12 - int(np.log10(np.abs(ticks).max() + 1))))
    ticks = np.rint(ticks).astype(np.int64)
    if step.monthly:
        end = int(step.unit == "ME")
        ticks = (ticks + end).astype("datetime64[M]") - np.timedelta64(end, "D")
    times = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    if like.tz is None:
        return times
    if step.monthly or step.size % DAY == 0:
        return times.tz_localize(like.tz, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    return times.tz_localize("UTC").tz_convert(like.tz)


def with_times(rows: Rows, grid: Grid, timezone: str | None) -> Rows:
    """Rows that only count their steps, dated from `start` by `frequency`, or else at plain numbers."""
    source, step = rows.source, None if grid.frequency is None else parse_frequency(grid.frequency)
    if rows.times is None:
        counts = pd.Series(slots := rows.slots()).groupby(slots).cumcount().to_numpy()
    elif grid.start is None:
        return rows
    elif ((counts := (rows.times - rows.times.min()).to_numpy()) % 1).any() or (counts.any() and not _by_one(counts)):
        cause = "--data.start dates steps that are counted 0, 1, 2, ..., and this file's times are not."
        raise source.error(cause, "Leave out --data.start, or remove the column of times.", "time column")
    if step is None or step.unit == "number":
        return replace(rows, times=pd.Index(float(grid.start or 0) + counts * (step.size if step else 1)))
    if grid.start is None:
        cause = f"The file holds no dates, and the frequency {grid.frequency} needs a first one."
        raise source.error(cause, "Give the first row's time with --data.start, or name the --data.time_column.")
    first = to_local(pd.DatetimeIndex(np.array([pd.Timestamp(grid.start)])).as_unit("us"), timezone, rows.error)
    if (timetable := timetable_of(grid.frequency)) is not None:
        return replace(rows, times=timetable.times(timetable.ticks(first)[0][0] + counts.astype(np.int64), first))
    if (ticks := to_ticks(first, step)[0] + counts * step.size).max() > (12 * 8000 if step.monthly else 2.5e17):
        raise source.error("The rows would run past the year 9000.", "Check --data.start and --data.frequency.")
    step = step._replace(unit="ME" if first[0].is_month_end else "MS") if step.monthly else step
    return replace(rows, times=_from_ticks(ticks, step, first))


def _by_one(counts: np.ndarray) -> bool:
    return 1 in np.diff(np.unique(counts))


def at_open_times(rows: Rows, timetable: Timetable) -> Rows:
    """Blank rows at closed times go without a word. A table that is mostly closed has another frequency."""
    if (is_open := timetable.ticks(rows.times)[1]).all():
        return rows
    lost = np.flatnonzero(~rows.blank & ~is_open)
    row = lost[0] if len(lost) else 0
    found = f"outside the timetable {timetable.frequency!r}, the first at {pd.Index(rows.times)[row]}."
    if not is_open.any() or 2 * len(lost) > (~rows.blank).sum():
        fix = "Use data of that frequency, or check --data.frequency and --data.timezone."
        raise rows.error(f"Most rows are {found}", fix, row)
    if len(lost):
        fix = "To use them, fit with another --data.frequency."
        rows.source.warn(f"Left out {len(lost):,} rows that are {found}", fix)
    return rows.take(np.flatnonzero(is_open))


def make_steps(rows: Rows, grid: Grid) -> Steps:
    """The steps from each run's first row to its last."""
    codes, times, run_of = rows.distinct
    firsts = np.flatnonzero(np.diff(run_of, prepend=-1))
    if not grid.regular:
        return Steps(times, codes, firsts)

    def complain(cause: str, fix: str, index: int) -> UserError:
        return rows.error(cause, fix, int(np.argmax(codes == index)))

    step, timetable = parse_frequency(grid.frequency or 1), timetable_of(grid.frequency)
    times = times.tz_localize(None) if grid.wall_clock else times
    if timetable is None:
        ticks = to_ticks(times, step)
        origins = np.array([find_origin(part, step, grid) for part in np.split(ticks, firsts[1:])])
        exact = (ticks - origins[run_of]) / step.size
    else:
        exact = timetable.ticks(times)[0].astype(np.float64)
    index = np.floor(exact + 1e-6) if grid.snap else np.rint(exact)
    if grid.max_gap is None:
        _refuse_stray_times(times, index, run_of, complain)
    if not grid.snap:
        _check_alignment(rows, times, np.abs(exact - index), grid, complain)
    lowest = np.minimum.reduceat(index, firsts)
    index -= lowest[run_of]
    lengths = np.maximum.reduceat(index, firsts) + 1
    _check_gaps(times, index, float(lengths.sum()), grid, complain)
    cells = int(lengths.sum()) * len(rows.nodes) * len(rows.channels)
    rows.source.check_cells(cells, 0 if lengths.sum() == len(codes) else 4)
    lengths = lengths.astype(np.int64)
    starts = np.cumsum(lengths) - lengths
    every = np.arange(lengths.sum()) + np.repeat(lowest - starts, lengths)
    if timetable is None:
        found = _from_ticks(np.repeat(origins, lengths) + every * step.size, step, times)
    else:
        found = timetable.times(every.astype(np.int64), times)
    return Steps(found, (starts[run_of] + index.astype(np.int64))[codes], starts)


def find_origin(ticks: np.ndarray, step: Step, grid: Grid) -> float:
    """A time on the grid: in phase with most ticks, and a round time if they scatter about one."""
    if grid.snap:  # weeks start with the first row's day
        unit = min(step.size, DAY) if step.unit == "us" else step.size
        return float(np.floor(ticks[0] / unit + 1e-9) * unit) if grid.origin is None else grid.origin
    angle = np.angle(np.exp(2j * np.pi * (ticks - ticks[0]) / step.size).mean())
    misses = (ticks - ticks[0] - angle / (2 * np.pi) * step.size + step.size / 2) % step.size
    typical = np.argsort(misses)[len(ticks) // 2]
    origin = ticks[typical] - np.rint((ticks[typical] - ticks[0]) / step.size) * step.size
    nearest = np.rint(origin / step.size) * step.size
    scattered = np.mean(np.abs(misses - misses[typical]) < 1e-7 * step.size) < 0.9
    return float(nearest if abs(nearest - origin) < (JITTER if scattered else 1e-6) * step.size else origin)


def _check_alignment(rows: Rows, times: pd.Index, misses: np.ndarray, grid: Grid, complain: Complaint) -> None:
    if misses.max() > JITTER:
        index = int(np.argmax(misses > JITTER))
        cause = f"The time {times[index]} falls between the steps of the others, which are {grid.frequency} apart."
        flags = f"{flag('frequency', str(grid.frequency))} --data.snap true"
        slots = rows.slots(make_steps(rows, replace(grid, snap=True)).step_of)
        if grid.duplicates == "error" and pd.Index(slots).has_duplicates:
            flags += " --data.duplicates mean"
        raise complain(cause, f"Correct it, or move such times to the grid: {flags}.", index)
    if moved := int((misses > (0 if isinstance(times, pd.DatetimeIndex) else 1e-3)).sum()):
        rows.source.note(f"Moved {moved:,} times by at most {misses.max():.1%} of a step, onto the grid.")


def _refuse_stray_times(times: pd.Index, index: np.ndarray, runs: np.ndarray, complain: Complaint) -> None:
    """A few rows far from all the others have a mistyped date. So do rather more, if the gap is just a year."""
    gaps = np.diff(index) * (np.diff(runs) == 0)
    for before in np.argsort(gaps)[::-1][:3]:
        if (steps := gaps[before]) <= 10:
            return
        run = np.flatnonzero(runs == runs[before])
        earlier, later = before + 1 - run[0], run[-1] - before
        days = (times[before + 1] - times[before]).days if isinstance(times, pd.DatetimeIndex) else 0
        long, few = days > (180 if days < 27 * steps else 730), min(earlier, later)
        year = long and (steps > len(run) or 363 <= days * (1 - 1 / steps) <= 367)
        if (few <= max(2, len(run) / 100) and (long or steps > max(1000, len(run)))) or (year and few <= len(run) / 10):
            stray, other = (before, before + 1) if earlier < later else (before + 1, before)
            cause = f"The time {times[stray]} is {steps:,.0f} steps from {times[other]}, and looks mistyped."
            fix = f"Correct it, or allow the gap with --data.max_gap {gaps.max():.0f}."
            raise complain(f"{cause} The gap cuts off {few:,} of the {len(run):,} times.", fix, int(stray))


def _check_gaps(times: pd.Index, index: np.ndarray, total: float, grid: Grid, complain: Complaint) -> None:
    """Refuse a gap beyond `max_gap`, or by default a nearly empty grid."""
    gaps = np.diff(index, prepend=0) - 1
    after = int(gaps.argmax())
    if gaps[after] > grid.max_gap if grid.max_gap is not None else total > max(10_000, 20 * len(times)):
        cause = f"At a frequency of {grid.frequency}, {len(times):,} times spread over {total:,.0f} steps."
        longest = f"The longest gap, of {gaps[after]:,.0f} steps, is from {times[after - 1]} to {times[after]}."
        fix = f"Check the dates and --data.frequency, or allow the gap with --data.max_gap {gaps[after]:.0f}."
        raise complain(f"{cause} {longest}", fix, after)

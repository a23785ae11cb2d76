"""Lay rows on a regular grid of times.

Times are worked on as float64 ticks: microseconds for dates, months for monthly dates, or the numbers themselves.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import Complaint, parse_dates
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.readers.timegrid.frequency import DAY, Step, parse_frequency
from datamodules.readers.timegrid.zones import from_offsets, to_local
from datamodules.timetable import timetable_of

JITTER = 0.1  # the share of a step by which a time may miss the grid
_SECONDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10, 15, 20, 30)
_MINUTES = (1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10080)
_ROUND_STEPS = np.rint(np.array([*_SECONDS, *(60 * minutes for minutes in _MINUTES)]) * 1e6)


@dataclass(frozen=True)
class TimeGrid:
    """The grid's `times` and `frequency`, the step of each row, and the first step of each run."""

    times: pd.Index
    frequency: str | float
    steps: np.ndarray
    starts: np.ndarray


def counted_times(source: Source, counts: np.ndarray, options: SeriesOptions) -> pd.Index:
    """Times for rows that only have a count of steps: from `start` by `frequency`, or else plain numbers."""
    step = None if options.frequency is None else parse_frequency(options.frequency)
    if options.start is None:
        if step and step.unit != "number":
            cause = f"The file holds no dates, and the frequency {step.frequency} needs a first one."
            raise source.error(cause, "Give the first row's time with --data.start, or name the --data.time_column.")
        source.note("The file holds no times, so steps count from 0. For dates set --data.start and --data.frequency.")
        return pd.Index(counts * step.size if step else counts)
    if step is None:
        raise source.error("--data.start needs the time between rows.", "Add --data.frequency, such as 5min.")

    def complain(cause: str, fix: str, index: int) -> UserError:
        return UserError(cause, "Write it as 2012-03-01 or '2012-03-01 06:30'.", place="--data.start")

    if step.unit == "number":
        try:
            return pd.Index(float(options.start) + counts * step.size)
        except ValueError:
            raise UserError(f"The frequency {step.size:g} has no unit.", "Write it as, say, 5min or 1h.") from None
    wall, offset = parse_dates([str(options.start)], options.day_first, complain, source.note)
    first = pd.DatetimeIndex(wall) if np.isnan(offset[0]) else from_offsets(source, wall, offset, options.timezone)
    first = to_local(source, first, options.timezone, None, complain)
    source.note(f"Dated the rows from {first[0]}, every {step.frequency}.")
    if (timetable := timetable_of(options.frequency)) is not None:
        return timetable.times(timetable.ticks(first)[0][0] + counts.astype(np.int64), first)
    ticks = _ticks(first, step)[0] + counts * step.size
    if ticks.max() > (12 * 8000 if step.monthly else 2.5e17):
        raise source.error("The rows would run past the year 9000.", "Check --data.start and --data.frequency.")
    if step.monthly:
        step = step._replace(unit="ME" if first[0].is_month_end else "MS")
    return _times(ticks, step, first)


def _ticks(times: pd.Index, step: Step) -> np.ndarray:
    """Steps of a day or more follow the wall clock. Shorter ones follow elapsed time."""
    if step.unit == "number":
        return times.to_numpy(np.float64)
    if step.monthly:
        return (times.tz_localize(None).to_numpy().astype("datetime64[M]")).astype(np.float64)
    return (times.tz_localize(None) if step.size % DAY == 0 else times).as_unit("us").asi8.astype(np.float64)


def _times(ticks: np.ndarray, step: Step, like: pd.Index) -> pd.Index:
    """The inverse of `_ticks`."""
    if step.unit == "number":
        whole = step.size % 1 == 0 and (ticks % 1 == 0).all()
        return pd.Index(ticks.astype(np.int64) if whole else ticks.round(12 - int(np.log10(np.abs(ticks).max() + 1))))
    ticks = np.rint(ticks).astype(np.int64)
    if step.monthly:
        end = int(step.unit == "ME")
        days = (ticks + end).astype("datetime64[M]").astype("datetime64[D]") - np.timedelta64(end, "D")
        times = pd.DatetimeIndex(days.astype("datetime64[us]"))
    else:
        times = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    if like.tz is None:
        return times
    if step.monthly or step.size % DAY == 0:
        return times.tz_localize(like.tz, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    return times.tz_localize("UTC").tz_convert(like.tz)


def _gaps(ticks: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The times between neighbours in a run. Both arrays are sorted by run, then time."""
    gaps = np.diff(ticks)
    return gaps[(np.diff(runs) == 0) & (gaps > 0)]


def _evident_step(times: pd.Index, runs: np.ndarray) -> Step | None:
    """The usual spacing of sorted times; or their least, if that is common and divides the rest."""
    dated = isinstance(times, pd.DatetimeIndex)
    gaps = _gaps(_ticks(times, Step(1, "us" if dated else "number")), runs)
    if not len(gaps):
        return None
    if dated and np.median(gaps) > 27 * DAY:
        usual_day = pd.Series(times.day).value_counts(normalize=True).iloc[0]
        if (ends := (times.days_in_month - times.day < 4).all() and np.ptp(gaps) > 0) or usual_day > 0.8:
            unit = "ME" if ends or times.is_month_end.all() else "MS"
            if len(months := _gaps(_ticks(times, Step(1, unit)), runs)):
                return Step(_usual(months), unit)
        if times.is_month_end.all():
            return Step(_usual(_gaps(_ticks(times, Step(1, "ME")), runs)), "ME")
    size = _usual(gaps)
    if dated:
        if size in gaps and np.mean(gaps % size == 0) > 0.9 and abs(size - DAY) != 3600e6:
            return Step(size, "us")
        nearest = _ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / size)).argmin()]
        return Step(nearest if abs(nearest / size - 1) < JITTER else size, "us")
    counts = np.rint(gaps / size)
    fitting = (counts > 0) & (np.abs(gaps / size - counts) < 2 * JITTER)
    size = gaps[np.abs(gaps / size - 1) < 2 * JITTER].mean() if fitting.any() else size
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


def make_grid(
    source: Source,
    times: pd.Index,
    runs: np.ndarray | None,
    nodes: np.ndarray | None,
    options: SeriesOptions,
    regular: bool,
    complain: Complaint,
    cells_each: int,
) -> TimeGrid:
    """The grid for rows at `times`, which belong to the given runs and (in a long table) nodes."""
    codes, distinct = pd.factorize(times, sort=True)
    run_of = np.zeros(len(distinct), np.int64)
    if runs is not None:
        codes, pairs = pd.factorize(runs.astype(np.int64) * len(distinct) + codes, sort=True)
        run_of, distinct = pairs // len(distinct), distinct[pairs % len(distinct)]

    def complain_of(cause: str, fix: str, index: int) -> UserError:
        return complain(cause, fix, int(np.argmax(codes == index)))

    # Nodes' clocks may differ by moments, so the best-covered node shows the spacing best.
    seen = np.arange(len(distinct)) if nodes is None else np.unique(codes[nodes == np.bincount(nodes).argmax()])
    evident = _evident_step(distinct[seen], run_of[seen]) or _evident_step(distinct, run_of)
    step = _settle_step(source, distinct, run_of, evident, options, regular)
    firsts = np.flatnonzero(np.diff(run_of, prepend=-1))
    if not regular:
        return TimeGrid(distinct, step.frequency, codes, firsts)
    distinct = _without_zone_if_clock_bound(source, distinct, step)
    ticks = _ticks(distinct, step)
    if options.max_gap is None:
        _refuse_stray_times(distinct, ticks, run_of, step, complain_of)
    origins = np.array([_origin(part, step, options.snap) for part in np.split(ticks, firsts[1:])])
    exact = (ticks - origins[run_of]) / step.size
    index = np.floor(exact + 1e-6) if options.snap else np.rint(exact)
    _check_alignment(source, distinct, np.abs(exact - index), step, options.snap, complain_of)
    lowest = np.minimum.reduceat(index, firsts)
    origins, index = origins + lowest * step.size, index - lowest[run_of]
    lengths = np.maximum.reduceat(index, firsts) + 1
    check_gaps(distinct, index, float(lengths.sum()), step.frequency, options.max_gap, complain_of)
    source.check_cells(int(lengths.sum()) * cells_each, 0 if lengths.sum() == len(times) else 4)
    lengths = lengths.astype(np.int64)
    starts = np.cumsum(lengths) - lengths
    within = np.arange(lengths.sum()) - np.repeat(starts, lengths)
    grid = _times(np.repeat(origins, lengths) + within * step.size, step, distinct)
    steps = starts[run_of] + index.astype(np.int64)
    note_absent(source, grid, steps, step.frequency, options)
    if step.monthly and not (grid[steps].normalize() == distinct.normalize()).all():
        source.note(f"Each month is dated by its {'first' if step.unit == 'MS' else 'last'} day.")
    return TimeGrid(grid, step.frequency, steps[codes], starts)


def note_absent(
    source: Source, grid: pd.Index, steps: np.ndarray, frequency: str | float, options: SeriesOptions
) -> None:
    """Tell the user of the grid's times that none of the `steps` fills."""
    absent = grid[np.bincount(steps, minlength=len(grid)) == 0]
    if len(absent) and not options.events:
        found = f"{len(absent):,} of {len(grid):,} steps have no row and count as missing, the first at {absent[0]}."
        if len(absent) > max(20, 0.6 * len(grid)) and options.frequency is None and options.max_gap is None:
            fix = f"If the step is right, set --data.frequency {frequency}. For a longer one, add --data.snap true."
            source.warn(found, fix)
        else:
            source.note(found)


def _settle_step(
    source: Source, times: pd.Index, runs: np.ndarray, evident: Step | None, options: SeriesOptions, regular: bool
) -> Step:
    if options.frequency is None:
        if options.snap:
            raise source.error("--data.snap needs the time between steps.", "Add --data.frequency, such as 5min.")
        if evident is None:
            raise source.error("One time alone does not show the frequency.", "Add rows, or set --data.frequency.")
        return evident
    given, dated = parse_frequency(options.frequency), isinstance(times, pd.DatetimeIndex)
    if dated != (given.unit != "number"):
        cause = f"The times are {'dates' if dated else 'plain numbers'}, and the frequency is {given.frequency}."
        fix = "Use a frequency with a unit, such as 5min." if dated else "Add --data.start, or use a plain number."
        raise source.error(cause, fix, "time column")
    if given.monthly and evident is not None and evident.monthly:
        given = given._replace(unit=evident.unit)
    if evident is None or options.snap or not regular:
        return given
    gaps = _gaps(_ticks(times, given), runs) / given.size
    finer = evident.size < given.size * (1 - JITTER) if evident.unit == given.unit else given.monthly
    drifts = not dated and len(gaps) > 20 and 0.01 < abs(evident.size / given.size - 1) < 2 * JITTER
    if finer or drifts or not (np.abs(gaps - 1) <= 2 * JITTER).any():
        raise source.error(
            f"The rows are {evident.frequency} apart, but the frequency should be {given.frequency}.",
            "Use data of that frequency, or resample these with --data.snap true --data.duplicates mean.",
            "time column",
        )
    return given


def _without_zone_if_clock_bound(source: Source, times: pd.Index, step: Step) -> pd.Index:
    """Readings at fixed hours, such as every sixth, are regular on the clock and not in elapsed time."""
    if step.unit != "us" or times.tz is None or step.size % DAY == 0:
        return times
    wall = times.tz_localize(None)
    if np.ptp(_ticks(times, step) % step.size) and not np.ptp(_ticks(wall, step) % step.size):
        source.note("The readings keep to the local clock through its changes, so the times are used without a zone.")
        return wall
    return times


def _origin(ticks: np.ndarray, step: Step, snap: bool) -> float:
    """A time on the grid: in phase with most ticks, and a round time if they scatter about one."""
    if snap:  # weeks start with the first row's day
        unit = min(step.size, DAY) if step.unit == "us" else step.size
        return float(np.floor(ticks[0] / unit + 1e-9) * unit)
    angle = np.angle(np.exp(2j * np.pi * (ticks - ticks[0]) / step.size).mean())
    misses = (ticks - ticks[0] - angle / (2 * np.pi) * step.size + step.size / 2) % step.size
    typical = np.argsort(misses)[len(ticks) // 2]
    origin = ticks[typical] - np.rint((ticks[typical] - ticks[0]) / step.size) * step.size
    nearest = np.rint(origin / step.size) * step.size
    scattered = np.mean(np.abs(misses - misses[typical]) < 1e-7 * step.size) < 0.9
    return float(nearest if abs(nearest - origin) < (JITTER if scattered else 1e-6) * step.size else origin)


def _check_alignment(
    source: Source, times: pd.Index, misses: np.ndarray, step: Step, snap: bool, complain: Complaint
) -> None:
    if not snap and misses.max() > JITTER:
        index = int(np.argmax(misses > JITTER))
        raise complain(
            f"The time {times[index]} falls between the steps of the others, which are {step.frequency} apart.",
            f"Correct it, or move such times to the grid: --data.frequency {step.frequency} --data.snap true.",
            index,
        )
    if moved := int((misses > (1e-3 if step.unit == "number" else 0)).sum()):
        source.note(f"Moved {moved:,} times by at most {misses.max():.1%} of a step, onto the grid.")


def _refuse_stray_times(times: pd.Index, ticks: np.ndarray, runs: np.ndarray, step: Step, complain: Complaint) -> None:
    """A few rows far from all the others have a mistyped date."""
    gaps = np.diff(ticks) * (np.diff(runs) == 0)
    for before in np.argsort(gaps)[::-1][:3]:
        run = np.flatnonzero(runs == runs[before])
        earlier, later = before + 1 - run[0], run[-1] - before
        steps = gaps[before] / step.size
        long = (step.unit == "us" and gaps[before] > 180 * DAY) or (step.monthly and gaps[before] > 24)
        if min(earlier, later) <= max(2, len(run) / 100) and steps > 10 and (long or steps > max(1000, len(run))):
            stray, other = (before, before + 1) if earlier < later else (before + 1, before)
            raise complain(
                f"The time {times[stray]} is {steps:,.0f} steps from the nearest other, {times[other]}. "
                "It looks mistyped, and would fill the time grid with missing steps.",
                f"Correct it, or allow the gap with --data.max_gap {np.ceil(steps):.0f}.",
                int(stray),
            )


def check_gaps(
    times: pd.Index, index: np.ndarray, total: float, frequency: str | float, limit: int | None, complain: Complaint
) -> None:
    """Refuse sorted times whose steps `index` leave a gap beyond `limit`, or by default a nearly empty grid."""
    gaps = np.diff(index, prepend=0) - 1
    after = int(gaps.argmax())
    if gaps[after] > limit if limit is not None else total > max(10_000, 20 * len(times)):
        raise complain(
            f"At a frequency of {frequency}, {len(times):,} times spread over {total:,.0f} steps. "
            f"The longest gap, of {gaps[after]:,.0f} steps, is from {times[after - 1]} to {times[after]}.",
            f"Check the dates and --data.frequency, or allow the gap with --data.max_gap {gaps[after]:.0f}.",
            after,
        )

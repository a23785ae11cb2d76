"""Put the rows of a file of covariates in order, at their own times, on the clock of the series."""

import zoneinfo
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from datamodules.covariates.issues import Issues
from datamodules.covariates.options import CovariateOptions, Wanted
from datamodules.readers.infer.stamps import zone_above
from datamodules.readers.infer.step import infer_grid
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.arrays import Arrays
from datamodules.readers.read.rows import Rows
from datamodules.readers.read.series import read_rows, to_series
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.schema import Clock, Layout
from datamodules.series import Series
from datamodules.time.clock import step_seconds

_ENOUGH = 6  # times, to show that their step is longer and that none is just left out


class Timed(NamedTuple):
    """A file's values, and what a `Covariate` says about their times."""

    values: Series
    frequency: str | float | None
    issued: pd.Index | None = None


def with_zone(
    cells: Table | Arrays, layout: Layout, series: Series, settings: CovariateOptions, wanted: Wanted
) -> Layout:
    """Times without a zone are in the one that the lines above the header give, or in that of --data.timezone."""
    times, zone = read_rows(cells, layout).times, getattr(series.times, "tz", None)
    if zone is None or not isinstance(times, pd.DatetimeIndex) or times.tz is not None or times.is_normalized:
        return layout
    named = isinstance(zone, zoneinfo.ZoneInfo) or getattr(zone, "zone", None)  # pandas 2 takes its zones from pytz
    if own := isinstance(cells, Table) and zone_above(cells):
        cells.source.note(f"The file gives the zone of its times as {own}.")
    elif settings.timezone is None:
        if wanted.trained is None or any(info.schemas for info in wanted.trained.values()):
            ours = str(zone) if named or str(zone) == "UTC" else series.times[0].isoformat()[-6:]
            other = "Europe/Paris" if ours == "UTC" else "UTC"
            fix = f"If they are on that clock, set {flag('timezone', ours)}; "
            fix += f"if not, their own, as in --data.timezone {other}."
            raise cells.source.error(f"Its times have no zone, and those of the series are in {zone}.", fix)
        cells.source.note(f"Its times have no zone, so they are read on the series' clock, {zone}, as in training.")
    return replace(layout, clock=replace(layout.clock, zone=own or None, timezone=str(zone) if named else None))


def on_own_times(
    rows: Rows, series: Series, settings: CovariateOptions, step: str | float | None, issues: Issues | None
) -> Timed:
    """The rows in order, however uneven. `step` is that of training. The runs of the rows may be `issues`."""
    source, options = rows.source, cast(SeriesOptions, rows.source.options)
    if np.isnan(rows.values).all():
        raise source.error("Every value of the covariates is missing.", "Fill in their values.")
    if not isinstance(rows.times, pd.DatetimeIndex) and options.start is None and (rows.times is None or series.dated):
        options = SeriesOptions.like(options, start=settings.start, frequency=options.frequency or settings.frequency)
    shown = replace(rows, run_of=None, runs=()) if issues else rows  # one issue may have a single row
    frequency, even = _frequency(shown, options, series, step)
    options = SeriesOptions.like(options, frequency=frequency)
    layout = Layout(clock=Clock(timezone=options.timezone), events=bool(options.events))
    table = to_series(rows, layout, infer_grid(rows, options, None, options.snap, layout.events)).series
    if table.dated != series.dated or (issues and isinstance(issues.times, pd.DatetimeIndex) != table.dated):
        ours, theirs = ("dates" if dated else "plain numbers" for dated in (not series.dated, series.dated))
        fix = "Give both files times of one kind, or name the column of times with --data.time_column."
        fix += " If they are a spreadsheet's days, set --data.time_format excel." * (not table.dated)
        raise source.error(f"Its times are {ours}, and those of the series are {theirs}.", fix)
    issued, runs = None, table.trajectories
    if issues is not None and runs is not None:
        numbers = np.repeat(np.array(runs.names, int), np.diff(runs.starts, append=len(table)))
        issued = _on_series_clock(issues.known(numbers, getattr(table.times, "tz", None)), series, settings)
    runs = None if issues is not None or series.trajectories is None else runs
    table = replace(table, times=_on_series_clock(table.times, series, settings), trajectories=runs)
    return Timed(table, table.frequency if even else None, issued)


def _frequency(
    rows: Rows, options: SeriesOptions, series: Series, step: str | float | None
) -> tuple[str | float | None, bool]:
    """The step that a flag names, else that of training, else the rows' own; and whether most rows keep to it."""
    counted = rows.times is None or (options.start is not None and not isinstance(rows.times, pd.DatetimeIndex))
    if options.frequency is not None or counted:
        return options.frequency, True
    times = rows.distinct[1]
    if (count := times.nunique()) == 1 or (count == 2 and step is not None):
        return step or series.frequency, True
    shown = infer_grid(replace(rows, source=Source(rows.source.name, options)), options, None, False).frequency
    assert shown is not None
    dated = isinstance(times, pd.DatetimeIndex)
    gaps = np.diff(times.as_unit("us").asi8 / 1e6 if dated else times.to_numpy(float))
    slack = 0.02 if dated and times.is_normalized and str(shown)[-1] == "D" else 0.15
    even = bool(np.mean(np.abs(gaps[gaps > 0] / step_size(shown) - 1) < slack) > 0.5)
    if step is None or (ratio := step_size(shown) / step_size(step)) == 1:
        return shown, even or step is not None
    if not even or (ratio > 1 and count < _ENOUGH):
        return step, True
    resample = f"{flag('frequency', str(step))} --data.snap true --data.duplicates"
    fix = f"If its values are levels, such as temperatures, set {flag('frequency', str(shown))}; if they are totals, "
    fix += f"{resample} sum." if ratio < 1 else f"give a row for every {step}."
    raise rows.source.error(f"It has a row every {shown}, and had one every {step} in training.", fix)


def step_size(frequency: str | float) -> float:
    """In seconds, or in the unit of numeric times."""
    return step_seconds(frequency) or float(frequency)


def _on_series_clock(times: pd.Index, series: Series, settings: CovariateOptions) -> pd.Index:
    if getattr(times, "tz", None) is not None and series.times.tz is None and settings.timezone is not None:
        return times.tz_convert(settings.timezone).tz_localize(None)
    return times

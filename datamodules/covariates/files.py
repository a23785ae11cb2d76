"""Read a file of covariates by time, in any layout that a series may have."""

import re
import zoneinfo
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.clock import step_seconds
from datamodules.covariates.cells import read_cells
from datamodules.covariates.covariate import Covariate
from datamodules.covariates.issues import Issues, split_issues
from datamodules.covariates.options import CovariateFileOptions, CovariateOptions, Wanted
from datamodules.errors import UserError, some
from datamodules.readers import names as patterns
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.options import SeriesOptions
from datamodules.readers.reshape.arrays import array_readings
from datamodules.readers.reshape.readings import Readings
from datamodules.readers.reshape.tables import node_ids, table_readings
from datamodules.readers.roles.assign import assign_roles, find_keys
from datamodules.readers.roles.verdicts import Role, Roles, Verdict
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.readers.tables.find import find_arrays, read_table
from datamodules.readers.tables.folder import read_folder
from datamodules.readers.tables.selection import choose_rows
from datamodules.readers.tables.series_header import find_header
from datamodules.readers.timegrid.fill import to_series
from datamodules.series import Series

_FLAG = re.compile(rf"--data\.({'|'.join(each.name for each in fields(CovariateFileOptions))})\b")
_CALENDAR = re.compile(r"year|quarter|month|week|day|hour|minute")
Categories = dict[str, tuple[str, ...] | None]


@dataclass(frozen=True)
class _Network:
    """Tells the readers which ids to look for."""

    nodes: tuple[str, ...]
    channels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class CovariateFile:
    """A file's covariates, all of them past so far.

    Attributes:
        nameless: Whether it holds one covariate with a column for each node, which only the file's name names.
    """

    covariates: list[Covariate]
    notes: list[str]
    warnings: list[str]
    nameless: bool = False


def read_covariates(given: Given, series: Series, settings: CovariateOptions, wanted: Wanted) -> CovariateFile:
    """The covariates of one file, at their own times. Messages name the flags that apply to this file."""
    options = settings.reading_options()
    try:
        source = open_source(given, options, options.key, "key")
        source.name = source.name if isinstance(given, str | Path) else "the table of covariates"
        stem = Path(given).name.partition(".")[0] if isinstance(given, str | Path) else "covariate"
        covariates, nameless = _read(source, stem, series, settings, wanted)
    except UserError as error:
        raise UserError(_own_flags(error.cause), _own_flags(error.fix), file=error.file, place=error.place) from None
    notes = [note for note in source.notes if not note.startswith(("A wide table", "A long table", "Times are in"))]
    notes, warnings = (
        [f"{Path(source.name).name}: {_own_flags(x)}" for x in each] for each in (notes, source.warnings)
    )
    return CovariateFile(covariates, notes, warnings, nameless)


def _own_flags(text: str) -> str:
    """The readers name the series' flags, and this file has its own."""
    return _FLAG.sub(r"--data.covariate_options.\1", text)


def _read(
    source: Source, stem: str, series: Series, settings: CovariateOptions, wanted: Wanted
) -> tuple[list[Covariate], bool]:
    options: Any = source.options
    categories: Categories = {}
    issues = None
    if (arrays := find_arrays(source, options.key, "key")) is not None:
        readings, by_node = _named_arrays(array_readings(source, arrays, options), stem, series)
    else:
        whole = read_folder(source, options) if source.kind == "folder" else read_table(source, options.key, "key")
        cells = choose_rows(whole if source.kind == "folder" else find_header(whole, options), options)
        cells, issues = split_issues(cells, options, series.nodes, wanted)
        options.trajectory_column = issues.column if issues else options.trajectory_column
        readings, categories, by_node = _table_readings(cells, stem, series, settings, wanted)
    given = source, readings, series, settings, wanted
    table, own = _by_issue(*given, issues) if issues else _by_time(*given)
    values = (
        table.values if options.missing is None else np.where(table.values == options.missing, np.nan, table.values)
    )
    nameless = by_node and table.channels == ("value",)
    if by_node:
        columns = {stem if nameless else name: values[..., i] for i, name in enumerate(table.channels)}
    elif len(table.nodes) == 1 and table.channels != ("value",):
        columns = {name: values[..., i] for i, name in enumerate(table.channels)}
    else:
        columns = {
            node if table.channels == ("value",) else f"{node} {channel}": values[:, i, None, j]
            for i, node in enumerate(table.nodes)
            for j, channel in enumerate(table.channels)
        }
    ignored, nodes = listed(options.ignore, columns), table.nodes if by_node else None
    shared = None if by_node else categories.get(stem)  # where each row is a covariate
    return [
        Covariate(name, "past", each, table.times, nodes=nodes, categories=categories.get(title, shared), **own)
        for name, (title, each) in zip(wanted.spell(list(columns)), columns.items(), strict=True)
        if title not in ignored
    ], nameless


def _named_arrays(readings: Readings, stem: str, series: Series) -> tuple[Readings, bool]:
    """Numbered covariates take the file's name. Numbered columns are the nodes if there are just as many."""
    nodes = readings.nodes
    by_node = len(nodes) > 1 and bool((match_ids(nodes, series.nodes) >= 0).all())
    by_node &= len(nodes) == len(series.nodes) or not nodes[0].isdecimal()
    channels, names = (
        tuple(f"{stem}_{x}" if x.isdecimal() else x for x in each) for each in (readings.channels, nodes)
    )
    return replace(readings, channels=channels, nodes=nodes if by_node else names), by_node


def _table_readings(
    table: Table, stem: str, series: Series, settings: CovariateOptions, wanted: Wanted
) -> tuple[Readings, Categories, bool]:
    """The rows with their categories as numbers, those categories, and whether the nodes are the series'."""
    options: Any = table.source.options
    for name in ("time_column", "node_column", "trajectory_column"):  # the series' own, if this file has them too
        if getattr(options, name) is None and set(listed(getattr(settings, name)) or [""]) <= set(table.names or ()):
            setattr(options, name, getattr(settings, name))
    if options.events:
        roles = assign_roles(table, options)
        return table_readings(roles), {}, bool(roles.having(Role.NODE))
    roles = find_keys(table, options, _Network(series.nodes), dict.fromkeys(wanted.kinds, Role.COVARIATE))
    by_node = _settle_nodes(roles, series)
    columns = roles.across.columns if roles.across else _covariate_columns(roles, wanted, by_node)
    titles = [roles.table.title(column) for column in columns]
    if roles.having(Role.CHANNEL) or (roles.across and len(roles.across.channels) > 1):
        groups: dict[str, list[int]] = {}  # one column holds several covariates, which are then numbers
    elif roles.across or (by_node and not roles.having(Role.NODE)):
        lone = [name for name in wanted.trained or () if wanted.kinds[name] != "static"]
        groups = {lone[0] if len(lone) == 1 else stem: columns}
        titles = [stem]
    else:
        groups = {name: [column] for name, column in zip(wanted.spell(titles), columns, strict=True)}
    cells, categories = list(roles.table.columns), {}
    for title, (name, group) in zip(titles, groups.items(), strict=False):
        values, categories[title] = read_cells(roles.table, group, name, wanted, roles.missing)
        for column, numbers in zip(group, values.T, strict=True):
            cells[column] = pa.chunked_array([pa.array(numbers)])
    roles.table = replace(roles.table, columns=cells)
    if groups:
        roles.options = SeriesOptions.like(options, na_values=None)  # they could now be the codes of categories
    others = {column: verdict for column, verdict in roles.verdicts.items() if verdict.role != Role.READING}
    roles.verdicts = others | dict.fromkeys(columns, Verdict(Role.READING))
    return table_readings(roles), categories, by_node


def _settle_nodes(roles: Roles, series: Series) -> bool:
    """Whether the file is by node. A column that names no node, and tells no rows apart, holds a covariate."""
    table = roles.table
    if not (keys := roles.having(Role.NODE)):
        titles = [table.title(column) for column in roles.free] if table.names else []
        matching = (match_ids(titles, series.nodes) >= 0).sum()
        return roles.trained_wide or (matching > 1 and 2 * matching > len(titles))
    blank = len(keys) == 1 and "" in table.labels(keys[0])[1]
    ids = [label for label in table.labels(keys[0])[1] if label] if blank else node_ids(roles)[1]
    if (match_ids(ids, series.nodes, table.source.name) >= 0).any():
        return True
    if roles.across and not roles.clock:  # a row for each covariate
        return False
    if roles.repeats:
        raise table.source.error(
            f"None of the ids in column {table.name(keys[0])} ({some(ids, 3)}) is a node of the series "
            f"({some(series.nodes, 3)}).",
            f"Use the series' ids, or name their column with --data.node_column. To give one id's rows to the whole "
            f"network, set {flag('where', f'{table.title(keys[0])}={ids[0]}')}.",
        )
    if len(ids) == 1 and not blank:
        table.source.note(f"{ids[0]!r} is no node of the series, so its values count for the whole network.")
    for column in keys:
        del roles.verdicts[column]
    roles.verdicts |= dict.fromkeys(keys if len(ids) == 1 and not blank else (), Verdict(Role.UNUSED))
    roles.node_of = None
    return False


def _covariate_columns(roles: Roles, wanted: Wanted, by_node: bool) -> list[int]:
    """Every column that is no key, but for those that number the rows or repeat their times."""
    table, named = roles.table, [*roles.having(Role.COVARIATE), *roles.having(Role.READING)]
    if roles.options.values is not None:
        return table.find_all(roles.options.values, "values")
    wide = by_node and not roles.having(Role.NODE)
    idle = [
        column
        for column in roles.free
        if holds_dates(table, column)
        or (table.names and (_CALENDAR.fullmatch(word := table.words[column]) or patterns.ROW_NUMBER.fullmatch(word)))
    ]
    if idle and wanted.trained is None:
        table.source.note(f"Left out {some(map(table.title, idle), 10)}. To use one, name it in --data.past.")
    columns = sorted({*named, *roles.free} - set(idle))
    if wanted.trained is not None and not wide and not roles.having(Role.CHANNEL):
        columns = [column for column in columns if column in named] or columns
    if not columns:
        fix = "Add a column of values. For a list of holidays, use --data.holidays."
        raise table.source.error("No column holds a covariate.", fix, "header")
    return columns


def _by_time(
    source: Source, readings: Readings, series: Series, settings: CovariateOptions, wanted: Wanted
) -> tuple[Series, dict[str, Any]]:
    """The rows, and what else a `Covariate` says about their times."""
    options: Any = source.options
    table = _on_own_times(source, readings, series, settings, wanted)
    if table.trajectories is not None and series.trajectories is None:
        if len(runs := table.trajectories.names) > 1:
            fix = f"Choose the rows of one: set --data.where to their column and {runs[0]!r}, joined by =."
            raise source.error(f"It holds several trajectories or scenarios ({some(runs)}), and the series one.", fix)
        table = replace(table, trajectories=None)
    frequency = table.frequency if options.frequency is not None or _is_even(table) else None
    table = replace(table, times=_on_series_clock(table.times, series, settings))
    return table, {"frequency": frequency, "trajectories": table.trajectories}


def _by_issue(
    source: Source, readings: Readings, series: Series, settings: CovariateOptions, wanted: Wanted, issues: Issues
) -> tuple[Series, dict[str, Any]]:
    """As `_by_time`, for rows whose runs are issues. The step is that of all their valid times together."""
    options: Any = source.options
    together = Source(source.name, SeriesOptions.like(options, duplicates="first"))
    valid, own = _by_time(together, replace(readings, run_of=None, runs=()), series, settings, wanted)
    options.frequency = valid.frequency
    table = _on_own_times(source, readings, series, settings, wanted)
    assert table.trajectories is not None
    numbers = np.repeat(np.array(table.trajectories.names, int), np.diff(table.trajectories.starts, append=len(table)))
    issued = _on_series_clock(issues.known(numbers, getattr(table.times, "tz", None)), series, settings)
    if isinstance(issued, pd.DatetimeIndex) != table.dated:
        raise source.error("Only one of the issue times and the valid times are dates.", "Write both in one way.")
    own |= {"issued": issued, "issue_column": issues.column, "issue_delay": issues.delay}
    return replace(table, times=_on_series_clock(table.times, series, settings)), own


def _on_series_clock(times: pd.Index, series: Series, settings: CovariateOptions) -> pd.Index:
    if getattr(times, "tz", None) is not None and series.times.tz is None and settings.timezone is not None:
        return times.tz_convert(settings.timezone).tz_localize(None)
    return times


def _on_own_times(
    source: Source, readings: Readings, series: Series, settings: CovariateOptions, wanted: Wanted
) -> Series:
    """The rows in order, at their own times however uneven, and read on the series' clock."""
    options: Any = source.options
    times = readings.times
    if not isinstance(times, pd.DatetimeIndex):
        if options.start is None and (times is None or series.dated):
            options.start, options.frequency = settings.start, options.frequency or settings.frequency
    elif times.tz is None and options.timezone is None and not times.is_normalized:
        _assume_zone(source, options, series, settings)
    if options.frequency is None and times is not None and times.nunique() < 3:  # too few rows to show their step
        steps = [info.frequency for name in (*readings.channels, *readings.nodes) if (info := wanted.info(name))]
        options.frequency = next(filter(None, steps), series.frequency if times.nunique() == 1 else None)
    if np.isnan(readings.values).all():
        raise source.error("Every value of the covariates is missing.", "Fill in their values.")
    table = to_series(source, readings, options, regular=bool(options.snap))[0]
    if table.dated != series.dated:
        ours, theirs = ("dates" if each.dated else "plain numbers" for each in (table, series))
        fix = "Give both files times of one kind, or name the column of times with --data.time_column."
        raise source.error(f"Its times are {ours}, and those of the series are {theirs}.", fix)
    return table


def _assume_zone(source: Source, options: SeriesOptions, series: Series, settings: CovariateOptions) -> None:
    """Times without a zone are read on the series' clock."""
    if not series.dated or (zone := series.times.tz) is None:
        return
    if settings.timezone is None:
        doubt = f"Its times have no zone, so they are read on the series' clock, which is {zone}."
        source.warn(doubt, "Give their zone with --data.timezone.")
    if isinstance(zone, zoneinfo.ZoneInfo) or getattr(zone, "zone", None):  # pandas 2 takes its zones from pytz
        options.timezone = str(zone)


def _is_even(table: Series) -> bool:
    """Whether most rows are one step apart."""
    gaps = np.diff(table.times.as_unit("us").asi8 / 1e6 if table.dated else table.times.to_numpy(float))
    step = step_seconds(table.frequency) or float(table.frequency)
    slack = 0.02 if table.dated and table.times.is_normalized and str(table.frequency)[-1] == "D" else 0.15
    return not (gaps > 0).any() or bool(np.mean(np.abs(gaps[gaps > 0] / step - 1) < slack) > 0.5)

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
from datamodules.readers.cells.headers import melted
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.infer.arrays import infer_array_layout
from datamodules.readers.infer.layout import infer_keys, infer_layout, with_decimal
from datamodules.readers.infer.stamps import zone_above
from datamodules.readers.infer.step import infer_grid
from datamodules.readers.infer.survey import Survey
from datamodules.readers.infer.time_columns import holds_times
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.arrays import Arrays
from datamodules.readers.read.rows import Rows
from datamodules.readers.read.series import read_rows, to_series
from datamodules.readers.read.tables import node_ids
from datamodules.readers.series import open_table
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.schema import Clock, Layout, Schema
from datamodules.series import Series

_FLAG = re.compile(rf"--data\.({'|'.join(each.name for each in fields(CovariateFileOptions))})\b")
_CALENDAR = re.compile(r"year|quarter|month|week|day|hour|minute")
Categories = dict[str, tuple[str, ...] | None]


@dataclass(frozen=True, eq=False)
class CovariateFile:
    """A file's covariates, all of them past so far.

    Attributes:
        nameless: Whether it holds one covariate with a column for each node, which only the file's name names.
        schema: How it was read.
    """

    covariates: list[Covariate]
    notes: list[str]
    warnings: list[str]
    nameless: bool = False
    schema: Schema | None = None


def read_covariates(
    given: Given, series: Series, settings: CovariateOptions, wanted: Wanted, stored: Schema | None = None
) -> CovariateFile:
    """The covariates of one file, at their own times. Messages name the flags that apply to this file.

    A file with the columns of the `stored` schema is read by it. Any other takes its order of dates to break a tie.
    """
    options = settings.reading_options()
    try:
        source = open_source(given, options, options.key, "key")
        source.name = source.name if isinstance(given, str | Path) else "the table of covariates"
        stem = Path(given).name.partition(".")[0] if isinstance(given, str | Path) else "covariate"
        hints = replace(stored or Schema(), nodes=series.nodes, channels=())
        covariates, nameless, schema = _read(source, stem, series, settings, wanted, hints)
    except UserError as error:
        raise UserError(_own_flags(error.cause), _own_flags(error.fix), file=error.file, place=error.place) from None
    notes = [note for note in source.notes if not note.startswith(("A wide table", "A long table", "Times are in"))]
    notes, warnings = (
        [f"{Path(source.name).name}: {_own_flags(x)}" for x in each] for each in (notes, source.warnings)
    )
    return CovariateFile(covariates, notes, warnings, nameless, schema)


def _own_flags(text: str) -> str:
    """The readers name the series' flags, and this file has its own."""
    return _FLAG.sub(r"--data.covariate_options.\1", text)


def _read(
    source: Source, stem: str, series: Series, settings: CovariateOptions, wanted: Wanted, stored: Schema
) -> tuple[list[Covariate], bool, Schema]:
    options: Any = source.options
    categories: Categories = {}
    issues = None
    if isinstance(cells := open_table(source, options), Arrays):
        layout, by_node = infer_array_layout(cells, options, stored), False
    else:
        cells, issues = split_issues(cells, options, series.nodes, wanted)
        options.trajectory_column = issues.column if issues else options.trajectory_column
        cells, layout, categories, by_node = _table_layout(cells, stem, series, settings, wanted, stored)
    readings = read_rows(cells, _on_a_clock(cells, layout, series, settings))
    if isinstance(cells, Arrays):
        readings, by_node = _named_arrays(readings, stem, series)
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
    return (
        [
            Covariate(name, "past", each, table.times, nodes=nodes, categories=categories.get(title, shared), **own)
            for name, (title, each) in zip(wanted.spell(list(columns)), columns.items(), strict=True)
            if title not in ignored
        ],
        nameless,
        Schema(layout),
    )


def _named_arrays(readings: Rows, stem: str, series: Series) -> tuple[Rows, bool]:
    """Numbered covariates take the file's name. Numbered columns are the nodes if there are just as many."""
    nodes = readings.nodes
    by_node = len(nodes) > 1 and bool((match_ids(nodes, series.nodes) >= 0).all())
    by_node &= len(nodes) == len(series.nodes) or not nodes[0].isdecimal()
    channels, names = (
        tuple(f"{stem}_{x}" if x.isdecimal() else x for x in each) for each in (readings.channels, nodes)
    )
    return replace(readings, channels=channels, nodes=nodes if by_node else names), by_node


def _table_layout(
    table: Table, stem: str, series: Series, settings: CovariateOptions, wanted: Wanted, stored: Schema
) -> tuple[Table, Layout, Categories, bool]:
    """The table with its categories as numbers, its layout, those categories, and whether the nodes are the series'."""
    options: Any = table.source.options
    for name in ("time_column", "node_column", "trajectory_column"):  # the series' own, if this file has them too
        if getattr(options, name) is None and set(listed(getattr(settings, name)) or [""]) <= set(table.names or ()):
            setattr(options, name, getattr(settings, name))
    if options.events:
        layout = infer_layout(table, options, None)
        return table, layout, {}, bool(layout.having("node"))
    survey, by_node = _settle_nodes(infer_keys(table, options, stored, wanted.kinds), series)
    layout = survey.layout
    columns = [column for group in melted(table, layout).values() for _, column in group]
    columns = columns or _covariate_columns(survey, wanted, by_node)
    titles = [table.title(column) for column in columns]
    if layout.having("channel") or len(layout.groups) > 1:
        groups: dict[str, list[int]] = {}  # one column holds several covariates, which are then numbers
    elif layout.across or (by_node and not layout.having("node")):
        lone = [name for name in wanted.trained or () if wanted.kinds[name] != "static"]
        groups = {lone[0] if len(lone) == 1 else stem: columns}
        titles = [stem]
    else:
        groups = {name: [column] for name, column in zip(wanted.spell(titles), columns, strict=True)}
    cells, categories = list(table.columns), {}
    for title, (name, group) in zip(titles, groups.items(), strict=False):
        values, categories[title] = read_cells(table, group, name, wanted, layout.na_values)
        for column, numbers in zip(group, values.T, strict=True):
            cells[column] = pa.chunked_array([pa.array(numbers)])
    missing = () if groups else layout.na_values  # they could now be the codes of categories
    others = {name: role for name, role in layout.roles.items() if role not in ("reading", "covariate")}
    survey = Survey(replace(table, columns=cells), options, replace(layout, roles=others, na_values=missing))
    survey = survey.given("reading", [] if layout.across else columns)
    survey = survey.given("unused", survey.free)
    return survey.whole, with_decimal(survey, stored), categories, by_node


def _settle_nodes(survey: Survey, series: Series) -> tuple[Survey, bool]:
    """Whether the file is by node. A column that names no node, and tells no rows apart, holds a covariate."""
    table, layout = survey.table, survey.layout
    if not (keys := survey.having("node")):
        titles = [table.title(column) for column in survey.free + survey.having("reading")] if table.headed else []
        matching = (match_ids(titles, series.nodes) >= 0).sum()
        return survey, 2 * matching > len(series.nodes) or (matching > 1 and 2 * matching > len(titles))
    blank = len(keys) == 1 and "" in table.labels(keys[0])[1]
    ids = [label for label in table.labels(keys[0])[1] if label] if blank else node_ids(table, keys)[1]
    if (match_ids(ids, series.nodes, table.source.name) >= 0).any():
        return survey, True
    if layout.across and not layout.clock.columns:  # a row for each covariate
        return survey, False
    if survey.repeats:
        raise table.source.error(
            f"None of the ids in column {table.name(keys[0])} ({some(ids, 3)}) is a node of the series "
            f"({some(series.nodes, 3)}).",
            f"Use the series' ids, or name their column with --data.node_column. To give one id's rows to the whole "
            f"network, set {flag('where', f'{table.title(keys[0])}={ids[0]}')}.",
        )
    if len(ids) == 1 and not blank:
        table.source.note(f"{ids[0]!r} is no node of the series, so its values count for the whole network.")
        return survey.given("unused", keys), False
    return survey.but(roles={name: role for name, role in layout.roles.items() if role != "node"}), False


def _covariate_columns(survey: Survey, wanted: Wanted, by_node: bool) -> list[int]:
    """Every column that is no key, but for those that number the rows or repeat their times."""
    table, named = survey.table, survey.having("covariate", "reading")
    if survey.flags.values is not None:
        return table.find_all(survey.flags.values, "values")
    wide = by_node and not survey.having("node")
    idle = [
        column
        for column in survey.free
        if holds_times(table, column)
        or (table.headed and (_CALENDAR.fullmatch(word := table.words[column]) or patterns.ROW_NUMBER.fullmatch(word)))
    ]
    if idle and wanted.trained is None:
        table.source.note(f"Left out {some(map(table.title, idle), 10)}. To use one, name it in --data.past.")
    columns = sorted({*named, *survey.free} - set(idle))
    if wanted.trained is not None and not wide and not survey.having("channel"):
        columns = [column for column in columns if column in named] or columns
    if not columns:
        fix = "Add a column of values. For a list of holidays, use --data.holidays."
        raise table.source.error("No column holds a covariate.", fix, "header")
    return columns


def _by_time(
    source: Source, readings: Rows, series: Series, settings: CovariateOptions, wanted: Wanted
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
    source: Source, readings: Rows, series: Series, settings: CovariateOptions, wanted: Wanted, issues: Issues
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


def _on_own_times(source: Source, readings: Rows, series: Series, settings: CovariateOptions, wanted: Wanted) -> Series:
    """The rows in order, at their own times however uneven, and read on the series' clock."""
    options: Any = source.options
    times = readings.times
    if not isinstance(times, pd.DatetimeIndex) and options.start is None and (times is None or series.dated):
        options.start, options.frequency = settings.start, options.frequency or settings.frequency
    if options.frequency is None and times is not None and times.nunique() < 3:  # too few rows to show their step
        steps = [info.frequency for name in (*readings.channels, *readings.nodes) if (info := wanted.info(name))]
        options.frequency = next(filter(None, steps), series.frequency if times.nunique() == 1 else None)
    if np.isnan(readings.values).all():
        raise source.error("Every value of the covariates is missing.", "Fill in their values.")
    layout = Layout(clock=Clock(timezone=options.timezone), events=bool(options.events))
    readings = replace(readings, source=source)
    table = to_series(readings, layout, infer_grid(readings, options, None, options.snap, layout.events)).series
    if table.dated != series.dated:
        ours, theirs = ("dates" if each.dated else "plain numbers" for each in (table, series))
        fix = "Give both files times of one kind, or name the column of times with --data.time_column."
        raise source.error(f"Its times are {ours}, and those of the series are {theirs}.", fix)
    return table


def _on_a_clock(cells: Table | Arrays, layout: Layout, series: Series, settings: CovariateOptions) -> Layout:
    """Times without a zone are in the one that the lines above the header give, or else on the series' clock."""
    times, zone = read_rows(cells, layout).times, getattr(series.times, "tz", None)
    if zone is None or not isinstance(times, pd.DatetimeIndex) or times.tz is not None or times.is_normalized:
        return layout
    if own := isinstance(cells, Table) and zone_above(cells):
        cells.source.note(f"The file gives the zone of its times as {own}.")
    elif settings.timezone is None:
        doubt = f"Its times have no zone, so they are read on the series' clock, which is {zone}."
        cells.source.warn(doubt, "Give their zone with --data.timezone.")
    named = isinstance(zone, zoneinfo.ZoneInfo) or getattr(zone, "zone", None)  # pandas 2 takes its zones from pytz
    return replace(layout, clock=replace(layout.clock, zone=own or None, timezone=str(zone) if named else None))


def _is_even(table: Series) -> bool:
    """Whether most rows are one step apart."""
    gaps = np.diff(table.times.as_unit("us").asi8 / 1e6 if table.dated else table.times.to_numpy(float))
    step = step_seconds(table.frequency) or float(table.frequency)
    slack = 0.02 if table.dated and table.times.is_normalized and str(table.frequency)[-1] == "D" else 0.15
    return not (gaps > 0).any() or bool(np.mean(np.abs(gaps[gaps > 0] / step - 1) < slack) > 0.5)

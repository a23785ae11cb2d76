"""Read a file of covariates by time, in any layout that a series may have."""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from datamodules.covariates.codes import find_codes
from datamodules.covariates.covariate import Covariate
from datamodules.covariates.issues import split_issues
from datamodules.covariates.layout import Categories, stored_schema, table_layout
from datamodules.covariates.options import CovariateFileOptions, CovariateOptions, Wanted
from datamodules.covariates.times import on_own_times, with_zone
from datamodules.errors import UserError, some
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.infer.arrays import infer_array_layout
from datamodules.readers.opening.files import Given, open_source
from datamodules.readers.read.arrays import Arrays
from datamodules.readers.read.rows import Rows
from datamodules.readers.read.series import read_rows
from datamodules.readers.series import open_table
from datamodules.readers.source import Source, flag
from datamodules.schema import Grid, Schema
from datamodules.series import Series

_FLAG = re.compile(rf"--data\.({'|'.join(each.name for each in fields(CovariateFileOptions))})\b")
_EVIDENT = re.compile(r"^(A wide table|A long table|Times are in|The columns are not those)|trajectories apart")


@dataclass(frozen=True, eq=False)
class CovariateFile:
    """A file's covariates, all of them past so far.

    Attributes:
        nameless: Whether it holds one covariate with a column for each node, which only the file's name names.
        order: The order of its dates, if they are written like 01/02/03.
    """

    covariates: list[Covariate]
    notes: list[str]
    warnings: list[str]
    nameless: bool = False
    order: str | None = None


def read_covariates(
    given: Given, series: Series, settings: CovariateOptions, wanted: Wanted, order: str | None = None
) -> CovariateFile:
    """The covariates of one file, at their own times. Messages name the flags that apply to this file.

    A file with the columns of one in training is read by that one's schema. Otherwise `order` settles ambiguous dates.
    """
    options = settings.reading_options()
    try:
        source = open_source(given, options, "key")
        source.name = source.name if isinstance(given, str | Path) else "the table of covariates"
        stem = Path(given).name.partition(".")[0] if isinstance(given, str | Path) else "covariate"
        file = _read(source, options, stem, series, settings, wanted, order)
    except UserError as error:
        raise UserError(_own_flags(error.cause), _own_flags(error.fix), file=error.file, place=error.place) from None
    notes = [note for note in source.notes if not _EVIDENT.search(note)]
    notes, warnings = (
        [f"{Path(source.name).name}: {_own_flags(x)}" for x in each] for each in (notes, source.warnings)
    )
    return replace(file, notes=notes, warnings=warnings)


def _own_flags(text: str) -> str:
    """The readers name the series' flags, and this file has its own."""
    return _FLAG.sub(r"--data.covariate_options.\1", text)


def _read(
    source: Source,
    options: CovariateFileOptions,
    stem: str,
    series: Series,
    settings: CovariateOptions,
    wanted: Wanted,
    order: str | None,
) -> CovariateFile:
    cells, issues, categories = open_table(source, options), None, Categories()
    stored = replace(stored_schema(cells, options, wanted, order), nodes=series.nodes)
    if isinstance(cells, Arrays):
        layout, by_node = infer_array_layout(cells, options, stored), False
    else:
        cells, issues = split_issues(cells, options, series.nodes, wanted, stored.layout.clock.order)
        options.trajectory_column = issues.column if issues else options.trajectory_column
        cells, layout, categories, by_node = table_layout(cells, stem, series, settings, wanted, stored)
    rows = read_rows(cells, with_zone(cells, layout, series, settings, wanted))
    if isinstance(cells, Arrays):
        rows, by_node = _named_arrays(rows, stem, series)
    if issues is not None:
        layout = replace(layout, clock=replace(layout.clock, order=layout.clock.order or issues.order))
    elif len(rows.runs) > 1 and series.trajectories is None:
        fix = "".join(f", as in {flag('where', f'{column}={rows.runs[0]}')}" for column in layout.having("trajectory"))
        cause = f"It holds several trajectories or scenarios ({some(rows.runs)}), and the series one."
        raise source.error(cause, f"Choose the rows of one{fix}.")
    if options.duplicates != "error" or options.events:  # a code must not be added to other values
        codes = find_codes(rows.values.reshape(len(rows.values), -1), options, None)[0]
        rows = replace(rows, values=np.where(np.isin(rows.values, np.array(codes, np.float32)), np.nan, rows.values))
    step = _trained_step(rows, stored, settings, wanted)
    table, frequency, issued = on_own_times(rows, series, settings, step, issues)
    nameless = by_node and table.channels == ("value",)
    columns = {stem: table.values[..., 0]} if nameless else _columns(table, by_node)
    common = Covariate("", "past", np.empty(0), table.times, frequency, table.nodes if by_node else None)
    common = replace(common, trajectories=table.trajectories, schemas=(Schema(layout, Grid(frequency)).state(),))
    if issues is not None:
        common = replace(common, issued=issued, issue_column=issues.column, issue_delay=issues.delay)
    shared, covariates = None if by_node else categories.get(stem), []  # shared where each row is a covariate
    for name, (title, values) in zip(wanted.spell(list(columns)), columns.items(), strict=True):
        if title not in listed(options.ignore, columns):
            values = values if options.missing is None else np.where(values == options.missing, np.nan, values)
            covariates.append(replace(common, name=name, values=values, categories=categories.get(title, shared)))
    return CovariateFile(covariates, [], [], nameless, layout.clock.order)


def _columns(table: Series, by_node: bool) -> dict[str, np.ndarray]:
    """Each covariate's values `[row, node or 1]`."""
    if by_node or (len(table.nodes) == 1 and table.channels != ("value",)):
        return {name: table.values[..., i] for i, name in enumerate(table.channels)}
    return {
        node if table.channels == ("value",) else f"{node} {channel}": table.values[:, i, None, j]
        for i, node in enumerate(table.nodes)
        for j, channel in enumerate(table.channels)
    }


def _trained_step(rows: Rows, stored: Schema, settings: CovariateOptions, wanted: Wanted) -> str | float | None:
    """The step of these covariates in training. A list of events or changes has one only by chance."""
    names, fills = wanted.spell([*rows.channels, *rows.nodes]), settings.covariate_fill or {}
    if any(fills.get(name) in ("zero", "hold") for name in names if name in wanted.kinds):
        return None
    steps = (info.frequency for name in names if (info := wanted.info(name)))
    return stored.grid.frequency or next(filter(None, steps), None)


def _named_arrays(readings: Rows, stem: str, series: Series) -> tuple[Rows, bool]:
    """Numbered covariates take the file's name. Numbered columns are the nodes if there are just as many."""
    nodes = readings.nodes
    by_node = len(nodes) > 1 and bool((match_ids(nodes, series.nodes) >= 0).all())
    by_node &= len(nodes) == len(series.nodes) or not nodes[0].isdecimal()
    channels, names = (
        tuple(f"{stem}_{x}" if x.isdecimal() else x for x in each) for each in (readings.channels, nodes)
    )
    return replace(readings, channels=channels, nodes=nodes if by_node else names), by_node

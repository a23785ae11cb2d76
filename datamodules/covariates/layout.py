"""The layout of a table of covariates: its keys are found as a series' are, and its other columns are values."""

import re
from dataclasses import replace
from typing import Any

import pyarrow as pa

from datamodules.covariates.cells import read_cells
from datamodules.covariates.options import CovariateOptions, Wanted
from datamodules.errors import some
from datamodules.readers import names as patterns
from datamodules.readers.cells.headers import melted
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.infer.layout import fits, infer_keys, infer_layout, with_decimal
from datamodules.readers.infer.survey import Survey
from datamodules.readers.infer.time_columns import holds_times
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.arrays import Arrays
from datamodules.readers.read.tables import node_ids
from datamodules.readers.source import flag
from datamodules.readers.table import Table
from datamodules.schema import Clock, Layout, Role, Schema
from datamodules.series import Series

_CALENDAR = re.compile(r"year|quarter|month|week|day|hour|minute")
Categories = dict[str, tuple[str, ...] | None]


def stored_schema(cells: Table | Arrays, options: SeriesOptions, wanted: Wanted, order: str | None) -> Schema:
    """The schema of the training file that had these columns. Without one, `order` breaks a tie between dates."""
    states = {id(state): state for info in (wanted.trained or {}).values() for state in info.schemas}
    known = [Schema.from_state(state) for state in states.values()]
    if isinstance(cells, Arrays):
        found = [each for each in known if each.layout.array in cells.arrays]
    else:
        found = [each for each in known if each.layout.array is None and fits(cells, options, each.layout)]
        found = [each for each in found if each.layout.roles.keys() == cells.keys.keys()] or found
    if not found:
        orders = {each.layout.clock.order for each in known} - {None} or {order}
        return Schema(Layout(clock=Clock(order=orders.pop() if len(orders) == 1 else None)))
    if len({each.layout.clock.order for each in found} - {None}) > 1:  # the columns do not tell these files apart
        return Schema(grid=found[0].grid)
    return max(found, key=lambda each: each.layout.clock.order is not None)


def table_layout(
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
    others: dict[str, Role] = {
        name: role for name, role in layout.roles.items() if role not in ("reading", "covariate")
    }
    survey = Survey(table, options, replace(layout, roles=others)).given("reading", [] if layout.across else columns)
    layout = with_decimal(survey.given("unused", survey.free), stored)
    cells, categories = list(table.columns), {}
    for title, (name, group) in zip(titles, groups.items(), strict=False):
        values, categories[title] = read_cells(table, group, name, wanted, layout.na_values, layout.decimal)
        for column, numbers in zip(group, values.T, strict=True):
            cells[column] = pa.chunked_array([pa.array(numbers)])
    missing = () if groups else layout.na_values  # they could now be the codes of categories
    return replace(table, columns=cells), replace(layout, na_values=missing), categories, by_node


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

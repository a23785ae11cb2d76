"""`infer`: everything that has to be decided about a table."""

from collections.abc import Collection
from dataclasses import replace
from itertools import compress

import numpy as np

from datamodules.errors import UserError, some
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.infer.arrays import infer_array_layout
from datamodules.readers.infer.codes import with_codes
from datamodules.readers.infer.columns import Verdict, report
from datamodules.readers.infer.events import counting_flags
from datamodules.readers.infer.key import grown, key_of, label_columns
from datamodules.readers.infer.layout import infer_layout
from datamodules.readers.infer.step import infer_grid
from datamodules.readers.infer.survey import Survey
from datamodules.readers.infer.totals import find_totals
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.arrays import Arrays
from datamodules.readers.read.series import Placed, place_rows, read, read_rows
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.schema import KEY_ROLES, Schema


def infer(
    table: Table | Arrays,
    flags: SeriesOptions,
    stored: Schema | None = None,
    regular: bool = True,
    covariates: Collection[str] = (),
) -> Schema:
    """The schema of a table. What a flag says holds, and then what a stored schema says; the cells decide the rest.

    Args:
        table: A file's cells or arrays.
        flags: How the user wants it read.
        stored: The schema of training.
        regular: Whether the rows go onto a regular grid, or keep their own times.
        covariates: The names of columns that are no readings.
    """
    if isinstance(table, Table):
        layout = infer_layout(table, flags, stored, covariates)
    else:
        layout = infer_array_layout(table, flags, stored)
    rows = read_rows(table, layout)
    try:
        grid = infer_grid(rows, flags, stored.grid if stored else None, regular, layout.events)
        placed = place_rows(table, layout, grid)
    except UserError as error:
        if isinstance(table, Table) and ("--data.duplicates to" in error.fix or "falls between" in error.cause):
            error.fix += _advice(Survey(table, flags, layout), stored is None)
        raise
    if grid.regular and not layout.events:
        _note_absent(table.source, placed, flags.frequency is None and flags.max_gap is None and stored is None)
    schema = _with_ignored(table, Schema(layout, grid, rows.nodes, rows.channels), flags, stored)
    schema = with_codes(schema, table.source, read(table, schema), flags, stored)
    return _with_totals(table, schema, flags, stored) if isinstance(table, Table) and not layout.events else schema


def _advice(survey: Survey, first: bool) -> str:
    """Other readings of rows that fit no time grid."""
    advice, key = "", key_of(survey, tuple(survey.having("node")))
    survey = survey.but(roles={name: role for name, role in survey.layout.roles.items() if role in KEY_ROLES})
    if key.columns and (longer := grown(survey, key, label_columns(survey))):
        advice = f" If they are different nodes, set {survey.flag('node_column', sorted(longer[-1].columns))}."
    flags = counting_flags(survey) if first else None
    return advice + (f" If this is a log of events, count them: {flags}." if flags else "")


def _note_absent(source: Source, placed: Placed, guessed: bool) -> None:
    times = placed.series.times
    if len(absent := times[np.bincount(placed.step_of, minlength=len(times)) == 0]):
        found = f"{len(absent):,} of {len(times):,} steps have no row and count as missing, the first at {absent[0]}."
        if guessed and len(absent) > max(20, 0.6 * len(times)):
            fix = f"If the step is right, set {flag('frequency', str(placed.series.frequency))}."
            source.warn(found, f"{fix} For a longer one, add --data.snap true.")
        else:
            source.note(found)


def _without(schema: Schema, nodes: Collection[str], channels: Collection[str]) -> Schema:
    return replace(
        schema,
        nodes=tuple(name for name in schema.nodes if name not in nodes),
        channels=tuple(name for name in schema.channels if name not in channels),
        left_out=(*schema.left_out, *(name for name in schema.nodes if name in nodes)),
        left_out_channels=(*schema.left_out_channels, *(name for name in schema.channels if name in channels)),
    )


def _is_unnamed(table: Table, schema: Schema) -> bool:
    return not table.headed and not schema.layout.having("node", "channel") and not schema.layout.events


def _with_ignored(table: Table | Arrays, schema: Schema, flags: SeriesOptions, stored: Schema | None) -> Schema:
    """`keep` and `ignore` may name nodes and channels as well as columns. A later table may lack them."""
    columns = list(table.keys) if isinstance(table, Table) else []
    known = {*columns, *schema.nodes, *schema.channels}
    for option in ("keep", "ignore") if stored is None else ():
        names = [name for name in listed(getattr(flags, option), known) if name not in known]
        if absent := [name for name in names if not (isinstance(table, Table) and table.matching(name))]:
            fix = f"Set --data.{option} to some of {some(dict.fromkeys([*columns, *schema.nodes]), 20)}."
            raise table.source.error(f"No column or node is named {some(absent)}.", fix)
    ignored, kept, old = set(listed(flags.ignore, known)), set(listed(flags.keep, known)), stored or Schema()
    if isinstance(table, Table) and _is_unnamed(table, schema):  # the flags count columns from 1, and no nodes from 0
        return _without(schema, old.left_out, ())
    nodes = ignored | set(old.left_out) - kept
    if schema.layout.across and flags.values is not None:  # it chooses among the nodes here
        wanted = listed(flags.values, schema.nodes)
        if (found := match_ids(wanted, schema.nodes)).min() < 0:
            cause = f"The times run across, and no node is named {wanted[found.argmin()]!r}."
            fix = f"Set --data.values to some of {some(schema.nodes)}, or set --data.times_across false."
            raise table.source.error(cause, fix)
        nodes = set(schema.nodes).difference(schema.nodes[index] for index in found)
    elif flags.values is not None:
        kept |= {*schema.channels, *([] if schema.layout.having("node") else schema.nodes)}
    return _without(schema, nodes - kept, ignored | set(old.left_out_channels) - kept - set(flags.named_channels()))


def _with_totals(table: Table, schema: Schema, flags: SeriesOptions, stored: Schema | None) -> Schema:
    """The schema without the node, or the channel, that is the sum of all the others."""
    nodes, channels, old = schema.nodes, schema.channels, stored or Schema()
    kept = {*listed(flags.keep, {*nodes, *channels}), *flags.named_channels(), *old.channels}
    kept |= {table.title(column) for name in listed(flags.keep) for column in table.matching(name)}
    trained = match_ids(nodes, old.nodes) >= 0 if stored else np.zeros(0, bool)
    if _is_unnamed(table, schema):
        nodes = tuple(table.title(table.keys[schema.layout.having("reading")[int(node)]]) for node in nodes)
    kept |= set(compress(nodes, trained))
    if kept.issuperset(nodes) and kept.issuperset(channels):
        return schema
    values = read(table, schema).values
    values, later = values[:: max(1, len(values) // 2000)], len(set(nodes) - kept) == 1 and stored is not None
    by_node: dict[str, Verdict] = {}
    if flags.values is None or (schema.layout.having("node") and not schema.layout.across):
        for channel in range(min(len(channels), 20)):  # rates do not add up where counts do, so one is enough
            found = find_totals(values[..., channel], nodes, kept, later)
            by_node |= {name: each for name, each in found.items() if name not in by_node or each.role != "reading"}
    totals = {name for name, verdict in by_node.items() if verdict.role != "reading"}
    values = values[:, [name not in totals for name in nodes]].reshape(-1, len(channels))
    found = find_totals(values, channels, kept, False) if flags.values is None else {}
    # A total of channels may be just what is to be forecast, and their sums within a row are nothing unusual.
    by_channel = {name: verdict._replace(sure=False) for name, verdict in found.items() if verdict.role != "reading"}
    report(table.source, flags, by_node | by_channel)
    return _without(schema, set(compress(schema.nodes, (name in totals for name in nodes))), by_channel)

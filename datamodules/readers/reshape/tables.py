"""Rows of readings from a table whose columns have their roles."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers.cells.dates import without_extras
from datamodules.readers.cells.numbers import read_numbers
from datamodules.readers.ids import loose_id, positions
from datamodules.readers.names import REPEATED_HOUR
from datamodules.readers.reshape.across import spread
from datamodules.readers.reshape.readings import Readings
from datamodules.readers.roles.verdicts import Role, Roles, count, pairs
from datamodules.readers.source import flag
from datamodules.readers.table import Table
from datamodules.readers.timegrid.zones import zone_in_name
from datamodules.series import natural_order


def table_readings(roles: Roles) -> Readings:
    """A wide table's rows fill whole steps. Those of the other layouts fill a node each."""
    table = roles.table
    columns = roles.across.columns if roles.across else roles.having(Role.READING)
    values = (
        read_numbers(table, columns, roles.missing, np.float32) if columns else np.ones((len(table), 1), np.float32)
    )
    readings = Readings(
        values, roles.times, ("0",), ("value",), table.place, marks=lambda: _marks(roles), advice=roles.advice
    )
    if "time" in roles.clock and isinstance(roles.times, pd.DatetimeIndex):
        text = f"{table.title(roles.clock['time'])} {table.cell(0, roles.clock['time'])}"
        readings = replace(readings, zone=zone_in_name(text, roles.times))
    for column in roles.having(Role.TRAJECTORY):
        codes, names = table.labels(column, "trajectory")
        order = natural_order(names)
        readings = replace(readings, run_of=np.argsort(order)[codes], runs=tuple(names[i] for i in order))
        table.source.note(f"Column {table.name(column)} tells {len(names):,} trajectories apart.")
    if roles.having(Role.NODE) or roles.across or not columns:
        readings = _long(roles, readings, columns)
        return spread(roles, roles.across, readings) if roles.across else readings
    return _wide(roles, readings, columns)


def _long(roles: Roles, readings: Readings, columns: list[int]) -> Readings:
    table, keys = roles.table, roles.having(Role.NODE)
    if not roles.clock and not roles.across and not table.added:
        raise table.source.error("No column of times is evident.", "Name it with --data.time_column.", "header")
    if not keys and len(table) > count(roles.moments) and not roles.clock:
        cause = "The dates run across the header, and it is not evident which column holds the node ids."
        raise table.source.error(cause, "Name it with --data.node_column.", "header")
    node_of, nodes = node_ids(roles) if keys else (np.zeros(len(table), np.int64), ("0",))
    if roles.across:
        channels = roles.across.channels
    elif not columns or (len(columns) == 1 and (table.names or ["0"])[0] == "0"):
        channels = ("count" if roles.options.events else "value",)
    else:
        channels = tuple(_names(table, columns) if table.names else map(table.title, columns))
    readings = _with_channels(roles, replace(readings, node_of=node_of, nodes=nodes, channels=channels))
    if len(set(readings.channels)) < len(readings.channels):
        raise table.source.error("The value columns need distinct names.", "Add or correct the header.", "header")
    ids = f"node ids in column {' and '.join(map(table.name, keys))}" if keys else "one node"
    table.source.note(f"A long table: {ids}, and the channels {some(readings.channels, 10)}.")
    return readings


def _with_channels(roles: Roles, readings: Readings) -> Readings:
    """A column of channels has one for each label, or as many as there are columns of readings."""
    for column in roles.having(Role.CHANNEL):
        codes, labels = roles.table.labels(column, "channel")
        if len(readings.channels) == 1:
            return replace(readings, channel_of=codes[readings.file_rows], channels=tuple(labels))
        if len(labels) > 1:
            channels = tuple(f"{label} {name}" for label in labels for name in readings.channels)
            return replace(readings, channel_of=codes[readings.file_rows], channels=channels)
    return readings


def node_ids(roles: Roles) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's node, and the ids. Those of several columns are joined by a slash."""
    table, keys = roles.table, roles.having(Role.NODE)
    codes, names = table.labels(keys[0])
    if len(keys) > 1:
        parts = [table.labels(column) for column in keys]
        for more, _ in parts[1:]:
            codes = pairs(codes, more)
        cells = [[labels[of[row]] for of, labels in parts] for row in np.unique(codes, return_index=True)[1]]
        names = ["/".join(filter(None, row)) for row in cells]
        if len(set(names)) < len(names):
            names = ["/".join(re.sub(r"[/\\]", r"\\\g<0>", cell) for cell in row) for row in cells]
    if "" in names:
        skip = flag("where", f"{table.title(keys[0])}!=")
        fix = (
            f"Fill it in, or leave out such rows with {skip}. If it means the same as above, set --data.fill_down true."
        )
        fix += " If an id has several parts, list their columns in --data.node_column."
        raise table.error("The node id is blank.", fix, int(np.argmax(codes == names.index(""))), keys[0])
    return _one_spelling(table, codes, names, roles.moments)


def _one_spelling(
    table: Table, codes: np.ndarray, names: list[str], moments: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Spellings such as Ohio and OHIO are one node, unless they share a time."""
    spellings = defaultdict(list)
    for code, name in enumerate(names):
        spellings[loose_id(name)].append(code)
    target, counts = np.arange(len(names)), np.bincount(codes)
    groups = [group for group in spellings.values() if len(group) > 1]
    rows_of = np.split(np.argsort(codes, kind="stable"), counts.cumsum()) if groups else []
    for group in groups:
        rows = np.concatenate([rows_of[code] for code in group])
        if count(pairs(moments[rows], codes[rows])) == len(np.unique(moments[rows])):
            target[group] = usual = max(group, key=lambda code: (counts[code], names[code]))
            table.source.note(f"Took {some(names[code] for code in group)} as one node, {names[usual]!r}.")
    codes, kept = pd.factorize(target[codes])
    return codes, tuple(names[code] for code in kept)


def _names(table: Table, columns: list[int]) -> list[str]:
    names = [(table.names or [])[column] for column in columns]
    if "" in names:
        column = columns[names.index("")] + 1
        fix = f"Name it in the header, or leave it out with --data.ignore {column}."
        raise table.source.error(f"Column {column} has values and no name.", fix, "header")
    return names


def _wide(roles: Roles, readings: Readings, columns: list[int]) -> Readings:
    table, values = roles.table, readings.values
    names = _names(table, columns) if table.names else list(positions(len(columns)))
    keep: dict[str, int] = {}
    for index, name in enumerate(names):
        if keep.setdefault(name, index) == index:
            continue
        if not np.array_equal(values[:, index], values[:, keep[name]], equal_nan=True):
            cause = f"Columns {columns[keep[name]] + 1} and {columns[index] + 1} are both named {name!r}, and differ."
            raise table.source.error(cause, "Rename or delete one of them.", "header")
        table.source.note(f"Left out a copy of column {name!r}.")
    table.source.note(f"A wide table: {len(keep):,} columns of readings, one for each node.")
    values = values if len(keep) == len(names) else values.take(list(keep.values()), axis=1)
    readings = replace(readings, values=values, nodes=tuple(keep))
    if roles.having(Role.CHANNEL):
        cells = readings.split(len(keep))
        return _with_channels(roles, replace(cells, node_of=np.tile(np.arange(len(keep)), len(table))))
    if roles.times is None and readings.run_of is None and len(table.empty_rows):
        return _with_empty_rows(table, readings)
    return readings


def _with_empty_rows(table: Table, readings: Readings) -> Readings:
    """Where rows are dated by their order, a row of empty cells is a step with no readings."""
    before = np.searchsorted(table.lines, table.empty_rows)
    before = before[(before > 0) & (before < len(table))]
    if len(before):
        table.source.note(f"Took {len(before):,} rows of empty cells as steps with no readings.")
    values, rows = np.insert(readings.values, before, np.nan, axis=0), np.insert(readings.file_rows, before, before)
    return replace(readings, values=values, rows=rows)


def _marks(roles: Roles) -> np.ndarray:
    """A DST flag's codes: from a column of its own, or from what follows the times."""
    table = roles.table
    if flags := table.named(REPEATED_HOUR):
        return table.labels(flags[0])[0]
    column = next((roles.clock[part] for part in ("clock", "hour", "time") if part in roles.clock), 0)
    codes, texts = table.labels(column)
    return pd.factorize(np.array([without_extras(text)[1] or text[-1:].lower() == "x" for text in texts], object))[0][
        codes
    ]

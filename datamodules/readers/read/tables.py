"""Rows of readings from a table of any layout."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers.cells.dates import DAY_SECONDS, without_extras
from datamodules.readers.cells.headers import Groups, header_complaint, melted
from datamodules.readers.cells.numbers import read_numbers
from datamodules.readers.cells.times import parse_times, read_times
from datamodules.readers.cells.times_of_day import within_days
from datamodules.readers.cells.zones import skipped
from datamodules.readers.ids import loose_id, positions
from datamodules.readers.names import INVALID, REPEATED_HOUR
from datamodules.readers.read.rows import Rows
from datamodules.readers.source import flag
from datamodules.readers.table import Table, count, pairs
from datamodules.readers.tables.selection import filled
from datamodules.schema import Layout
from datamodules.series import natural_order


def table_rows(table: Table, layout: Layout) -> Rows:
    """A wide table's rows fill whole steps. Those of the other layouts fill a node each."""
    table, clock, groups = filled(table, layout.filled), layout.clock, melted(table, layout)
    columns = _melted_columns(table, layout, groups) if layout.across else table.at(layout.having("reading"))
    rows = Rows(table.source, _values(table, layout, columns), None, table.place)
    if clock.columns:
        rows = replace(rows, times=read_times(table, clock))
    for column in table.at(layout.having("trajectory")):
        codes, names = table.labels(column, "trajectory")
        order = natural_order(names)
        rows = replace(rows, run_of=np.argsort(order)[codes], runs=tuple(names[i] for i in order))
    if layout.having("node") or layout.across or not columns:
        rows = _long(table, layout, rows, columns)
    else:
        rows = _wide(table, layout, rows, columns)
    if layout.across:
        rows = _spread(rows, layout, next(iter(groups.values())))
    return rows.in_local_time(clock, lambda: _marks(table, layout))


def _melted_columns(table: Table, layout: Layout, groups: Groups) -> list[int]:
    """For each time in turn, its column of each channel."""
    steps = [[step for step, _ in group] for group in groups.values()]
    if len(groups) < len(layout.groups) or any(each != steps[0] for each in steps):
        cause = f"The header does not have the same {layout.across} for each channel, as that of its schema had."
        raise table.source.error(cause, "Give a table with the same columns as before.", "header")
    return [column for cells in zip(*groups.values(), strict=True) for _, column in cells]


def _values(table: Table, layout: Layout, columns: list[int]) -> np.ndarray:
    """The readings, without those that are marked as not valid. A table without any has a 1 for each row."""
    if not columns:
        return np.ones((len(table), 1), np.float32)
    values = read_numbers(table, columns, layout.na_values, np.float32, mark=layout.decimal or "point")
    for marks, marked in layout.validity.items():
        if not marked or table.keys.get(marked) in columns:
            codes, labels = table.labels(table.at([marks])[0])
            invalid = np.array([label.casefold() in INVALID for label in labels])[codes]
            values[invalid, columns.index(table.keys[marked]) if marked else slice(None)] = np.nan
    return values


def _names(table: Table, columns: list[int]) -> list[str]:
    if "" in (names := [(table.names or [])[column] for column in columns]):
        column = columns[names.index("")] + 1
        fix = f"Name it in the header, or leave it out with --data.ignore {column}."
        raise table.source.error(f"Column {column} has values and no name.", fix, "header")
    return names


def _long(table: Table, layout: Layout, rows: Rows, columns: list[int]) -> Rows:
    if layout.across:
        channels = layout.groups if len(layout.groups) > 1 else ("value",)
    elif not columns or (len(columns) == 1 and (not table.headed or table.title(0) == "0")):
        channels = ("count" if layout.events else "value",)
    else:
        channels = tuple(_names(table, columns) if table.headed else map(table.title, columns))
    if len(set(channels)) < len(channels):
        raise table.source.error("The value columns need distinct names.", "Add or correct the header.", "header")
    rows = _with_channels(table, layout, replace(rows, channels=channels))
    if not layout.having("node"):
        return replace(rows, node_of=np.zeros(len(table), np.int64))
    return _one_spelling(rows, *node_ids(table, table.at(layout.having("node"))))


def _with_channels(table: Table, layout: Layout, rows: Rows) -> Rows:
    """A column of channels has one for each label, or as many as there are columns of readings."""
    for column in table.at(layout.having("channel")):
        codes, labels = table.labels(column, "channel")
        if len(rows.channels) == 1 or len(labels) > 1:
            joined = (f"{label} {name}" for label in labels for name in rows.channels)
            channels = tuple(labels if len(rows.channels) == 1 else joined)
            return replace(rows, channel_of=codes[rows.file_rows], channels=channels)
    return rows


def node_ids(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's node, and the ids. Those of several columns are joined by a slash."""
    codes, names = table.labels(columns[0])
    if len(columns) > 1:
        parts = [table.labels(column) for column in columns]
        for more, _ in parts[1:]:
            codes = pd.factorize(codes.astype(np.int64) * count(more) + more)[0]
        cells = [[labels[of[row]] for of, labels in parts] for row in np.unique(codes, return_index=True)[1]]
        names = ["/".join(filter(None, row)) for row in cells]
        if len(set(names)) < len(names):
            names = ["/".join(re.sub(r"[/\\]", r"\\\g<0>", cell) for cell in row) for row in cells]
    if "" in names:
        without = flag("where", f"{table.title(columns[0])}!=")
        fix = f"Fill it in, or leave out such rows with {without}. If it means as above, set --data.fill_down true."
        raise table.error("The node id is blank.", fix, int(np.argmax(codes == names.index(""))), columns[0])
    return codes, names


def _one_spelling(rows: Rows, codes: np.ndarray, names: list[str]) -> Rows:
    """Spellings such as Ohio and OHIO are one node, unless they share a time."""
    spellings = defaultdict(list)
    for code, name in enumerate(names):
        spellings[loose_id(name)].append(code)
    if not (groups := [group for group in spellings.values() if len(group) > 1]):
        return replace(rows, node_of=codes, nodes=tuple(names))
    target, counts = np.arange(len(names)), np.bincount(codes)
    moments = rows.slots(None if rows.times is None else rows.distinct[0])
    rows_of = np.split(np.argsort(codes, kind="stable"), counts.cumsum())
    for group in groups:
        own = np.concatenate([rows_of[code] for code in group])
        if count(pairs(moments[own], codes[own])) == len(np.unique(moments[own])):
            target[group] = usual = max(group, key=lambda code: (counts[code], names[code]))
            rows.source.note(f"Took {some(names[code] for code in group)} as one node, {names[usual]!r}.")
    codes, kept = pd.factorize(target[codes])
    return replace(rows, node_of=codes, nodes=tuple(names[code] for code in kept))


def _wide(table: Table, layout: Layout, rows: Rows, columns: list[int]) -> Rows:
    values, keep = rows.values, dict[str, int]()
    for index, name in enumerate(_names(table, columns) if table.headed else positions(len(columns))):
        if keep.setdefault(name, index) == index:
            continue
        if not np.array_equal(values[:, index], values[:, keep[name]], equal_nan=True):
            cause = f"Columns {columns[keep[name]] + 1} and {columns[index] + 1} are both named {name!r}, and differ."
            raise table.source.error(cause, "Rename or delete one of them.", "header")
        table.source.note(f"Left out a copy of column {name!r}.")
    values = values if len(keep) == len(columns) else values.take(list(keep.values()), axis=1)
    rows = replace(rows, values=values, nodes=tuple(keep))
    if layout.having("channel"):
        cells = replace(rows.split(len(keep)), node_of=np.tile(np.arange(len(keep)), len(table)))
        return _with_channels(table, layout, cells)
    before = np.searchsorted(table.lines, table.empty_rows)
    if rows.times is None and rows.run_of is None and len(before := before[(before > 0) & (before < len(table))]):
        table.source.note(f"Took {len(before):,} rows of empty cells as steps with no readings.")
        values = np.insert(values, before, np.nan, axis=0)
        return replace(rows, values=values, rows=np.insert(rows.file_rows, before, before))
    return rows


def _spread(rows: Rows, layout: Layout, header: list[tuple[int, int]]) -> Rows:
    """A row for each time in the header, which is a whole date or a part of its row's day, month or year."""
    rows.source.check_cells(len(rows.values) * len(header), 64)
    cells, index, clock = rows.split(len(header)), np.tile(np.arange(len(header)), len(rows.values)), layout.clock
    if cells.times is None:
        stamps, complain = [str(text) for text, _ in header], header_complaint(rows.source, header)
        return replace(cells, times=parse_times(rows.source, stamps, clock, complain)[index])
    if not isinstance(cells.times, pd.DatetimeIndex):
        raise rows.error("The header has parts of a date, and the rows have no dates.", "Check --data.time_format.", 0)
    days, steps = cells.times.normalize(), np.array([step for step, _ in header])[index]
    if layout.across == "months":
        months = days.tz_localize(None).to_numpy().astype("datetime64[M]") + (steps - 1).astype("timedelta64[M]")
        return replace(cells, times=pd.DatetimeIndex(months.astype("datetime64[us]")))
    if layout.across == "days":
        real = np.flatnonzero(steps <= days.days_in_month)
        return replace(cells, times=days + pd.to_timedelta(steps - 1, "D")).take(real)
    if clock.numbering == "periods":  # the columns that a day does not need are blank
        spare = (seconds := (steps - clock.first) * clock.period) >= DAY_SECONDS
        if (zone := clock.zone or clock.timezone) is not None and days.tz is None:
            spare |= days.isin(days[skipped(days + pd.to_timedelta(seconds + 1, "s"), zone)])
        real = np.flatnonzero(~(spare & cells.blank))
        cells, days, steps = cells.take(real), days[real], steps[real]
    return replace(cells, times=within_days(days, steps, clock, cells.error))


def _marks(table: Table, layout: Layout) -> np.ndarray:
    """A DST flag's codes: from a column of its own, or from what follows the times."""
    if flags := table.named(REPEATED_HOUR):
        return table.labels(flags[0])[0]
    parts = [layout.clock.columns[part] for part in ("clock", "hour", "time") if part in layout.clock.columns]
    codes, texts = table.labels([*table.at(parts), 0][0])
    marks = [without_extras(text)[1] or text[-1:].lower() == "x" for text in texts]
    return pd.factorize(np.array(marks, object))[0][codes]

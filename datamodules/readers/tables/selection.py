"""Choose a table's rows, and fill in the cells that it leaves to be understood."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from datamodules.errors import UserError, some
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.options import SeriesOptions
from datamodules.readers.table import Table, is_text, remembered


def choose_rows(table: Table, options: SeriesOptions) -> Table:
    """The rows that meet every condition of `where`."""
    where = options.where or []
    conditions = [_condition(text) for text in (re.split(r",(?=[^,=]+=)", where) if isinstance(where, str) else where)]
    named = [name for name, _, _ in conditions] + listed(options.node_column) + listed(options.channel_column)
    table = _unpack_first_column(table, named)
    for name, equal, wanted in conditions:
        column = table.find(name, "where")
        codes, labels = table.labels(column)
        found = match_ids(wanted, labels, table.source.name)
        if equal and (found < 0).any():
            cause = f"No row has {wanted[found.argmin()]!r} in column {table.name(column)}."
            raise table.source.error(cause, f"Set --data.where to one of its values: {some(labels, 12)}.")
        table = table.rows(np.flatnonzero(np.isin(codes, found) == equal))
        if not len(table):
            raise table.source.error("No row meets every condition.", "Check --data.where.")
    if conditions:
        table.source.note(f"Kept the {len(table):,} rows that meet --data.where.")
    return table


def _condition(text: str) -> tuple[str, bool, list[str]]:
    if not (found := re.fullmatch(r"(.+?)(!=|==?)(.*)", str(text), re.DOTALL)):
        raise UserError(f"--data.where cannot be {text!r}.", "Write column=value, column!=value or column=one|other.")
    return found[1].strip(), found[2] != "!=", [value.strip() for value in found[3].split("|")]


def _unpack_first_column(table: Table, named: list[str]) -> Table:
    """Split a column such as `sex,unit,geo\\time` into its parts, if a flag names one of them."""
    names = table.names or [""]
    parts = names[0].partition("\\")[0].split(",")
    if len(parts) < 2 or not (set(named) & set(parts)) - set(names):
        return table
    codes, labels = table.labels(0)
    cells = [label.split(",") for label in labels]
    if any(len(row) != len(parts) for row in cells):
        return table
    columns = [pa.chunked_array([pa.array(column).take(codes)]) for column in zip(*cells, strict=True)]
    return replace(table, columns=columns + table.columns[1:], names=parts + names[1:])


def blank_share(table: Table, column: int) -> float:
    """The share of blank cells, if they could mean "as above": the first is not blank, and none repeats the last."""
    cells = table.columns[column]
    if table.source.options.fill_down is False or not cells.null_count or not table.cell(0, column):
        return 0.0
    written = cells.drop_null()
    repeats = pc.any(pc.equal(written[1:], written[:-1])).as_py()
    return 0.0 if repeats and not table.source.options.fill_down else cells.null_count / len(cells)


def fill_down(table: Table, columns: list[int]) -> Table:
    """The table with each blank cell of these columns as the one above."""
    for cells in filter(is_text, (table.columns[column] for column in columns)):
        size = pc.sum(pc.fill_null_forward(pc.binary_length(cells))).as_py() or 0
        table.source.check_unpacked(size, cells.nbytes)
    filled = [pc.fill_null_forward(cells) if i in columns else cells for i, cells in enumerate(table.columns)]
    return replace(table, columns=filled)


@remembered
def _filled(table: Table, keys: tuple[str, ...]) -> Table:
    return fill_down(table, table.at(keys))


def filled(table: Table, keys: tuple[str, ...]) -> Table:
    """The same for the columns that a schema names."""
    return _filled(table, keys) if keys else table


def note_filled(table: Table, columns: list[int]) -> None:
    table.source.note(f"A blank in column {' or '.join(map(table.name, columns))} is read as the cell above it.")

"""Read a list of days, such as holidays."""

import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.readers.cells.dates import looks_like_date, parse_dates
from datamodules.readers.cells.numbers import is_missing
from datamodules.readers.ids import word
from datamodules.readers.opening.files import open_source
from datamodules.readers.options import SeriesOptions
from datamodules.readers.table import Table
from datamodules.readers.tables.find import read_table
from datamodules.readers.tables.header import drop_margins

Dates = tuple[Table, dict[tuple[int, int], str]]  # a table with its header, and the date at each row and column
_FIX = "Give a table with one date in each row, such as 2024-12-25."
_NO, _YES = {"0", "0.0", "false", "no", ""}, {"1", "1.0", "true", "yes"}


def read_dates(source: str | Path | pd.DataFrame, options: SeriesOptions) -> pd.DatetimeIndex:
    """The distinct days in a table's one column of dates, or in a column for each year, ascending.

    Where a column such as `is_holiday` says yes or no for each row, only the rows that say yes count.
    """
    opened = open_source(source, options)
    table = drop_margins(read_table(opened))
    rows = table.head(len(table))
    table, places = _by_year(table, rows) or _one_column(table, rows)
    times, _ = parse_dates(
        list(places.values()),
        options.day_first,
        lambda cause, fix, at: table.error(cause, _FIX if "time_format" in fix else fix, *list(places)[at]),
        opened.note,
    )
    if not (marked := _marked(table, [row for row, _ in places])).any():
        raise opened.error("No row is marked as a holiday.", _FIX)
    return pd.DatetimeIndex(times[marked]).normalize().unique().sort_values()


def _by_year(table: Table, rows: list[list[str]]) -> Dates | None:
    """The cells below a header of years, which may leave their year out."""
    for header, names in enumerate([table.names or [], *rows[:10]], -1):
        years = {column: name for column, name in enumerate(names) if re.fullmatch(r"(19|20)\d\d", name)}
        if years and not any(map(_is_date, names)):
            places = {}
            for row, column in product(range(header + 1, len(rows)), years):
                if not is_missing(cell := rows[row][column].rstrip("*")):
                    whole = re.search(r"\d{4}|\d[./-]\d+[./-]\d", cell)
                    places[row, column] = cell if whole else f"{cell} {years[column]}"
            if any(map(_is_date, places.values())):
                return replace(table, names=names), places
    return None


def _one_column(table: Table, rows: list[list[str]]) -> Dates:
    for column in (column for column, name in enumerate(table.names or rows[0]) if "date" in word(name)):
        for row in (row for row in rows if re.fullmatch(r"[2-6]\d{4}(\.0)?", row[column])):  # a spreadsheet's days
            row[column] = str(np.datetime64("1899-12-30") + int(row[column][:5]))
    dated = np.array([[_is_date(cell) for cell in row] for row in rows], bool).reshape(len(rows), table.width)
    if not dated.any():
        raise table.source.error("No column holds dates.", _FIX)
    column, *others = np.flatnonzero(2 * dated.sum(0) > dated.sum(0).max()).tolist()
    if others:
        raise table.source.error(f"Columns {column + 1} and {others[0] + 1} each hold dates.", _FIX)
    start = int(dated[:, column].argmax())
    while start and re.match(r"\d", rows[start - 1][column]):  # a mistyped first date is no header
        start -= 1
    table = replace(table, names=rows[start - 1]) if start and not table.names else table
    return table, {(row, column): rows[row][column] for row in range(start, len(rows)) if rows[row][column]}


def _is_date(cell: str) -> bool:
    return looks_like_date(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell))


def _marked(table: Table, rows: list[int]) -> np.ndarray:
    for column in table.named(r".*holiday.*"):
        cells = [table.cell(row, column).lower() for row in rows]
        if any(cells) and set(cells) <= _NO | _YES:
            return np.array([cell in _YES for cell in cells])
    return np.ones(len(rows), bool)

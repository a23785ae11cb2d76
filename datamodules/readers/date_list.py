"""Read a list of days, such as holidays."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.readers.cells.dates import looks_like_date, parse_dates
from datamodules.readers.opening.arrays import ARRAY_KINDS
from datamodules.readers.opening.files import open_source
from datamodules.readers.options import SeriesOptions
from datamodules.readers.table import Table
from datamodules.readers.tables.find import read_table

_FIX = "Give a table with one date in each row, such as 2024-12-25."
_NO, _YES = {"0", "0.0", "false", "no", ""}, {"1", "1.0", "true", "yes"}


def read_dates(source: str | Path | pd.DataFrame, options: SeriesOptions) -> pd.DatetimeIndex:
    """The distinct days in a table's one column of dates, ascending.

    Where a column such as `is_holiday` says yes or no for each row, only the rows that say yes count.
    """
    opened = open_source(source, options, None, "key")
    if opened.kind in ARRAY_KINDS:
        raise opened.error("This file holds arrays, not a table.", _FIX)
    table = read_table(opened, None, "key")
    rows = table.head(len(table))
    dated = np.array([[_is_date(cell) for cell in row] for row in rows], bool).reshape(len(rows), table.width)
    if not dated.any():
        raise opened.error("No column holds dates.", _FIX)
    columns = np.flatnonzero(2 * dated.sum(0) > dated.sum(0).max())
    if len(columns) > 1:
        raise opened.error(f"Columns {' and '.join(str(each + 1) for each in columns)} each hold dates.", _FIX)
    column, start = int(columns[0]), int(dated[:, columns[0]].argmax())
    while start and re.match(r"\d", rows[start - 1][column]):  # a mistyped first date is no header
        start -= 1
    if start and not table.names:
        table = replace(table, names=rows[start - 1])
    table = table.rows(np.array([row for row in range(start, len(rows)) if rows[row][column]]))
    times, _ = parse_dates(
        [table.cell(row, column) for row in range(len(table))],
        options.day_first,
        lambda cause, fix, row: table.error(cause, _FIX if "time_format" in fix else fix, row, column),
        opened.note,
    )
    if not (marked := _marked(table)).any():
        raise opened.error("No row is marked as a holiday.", _FIX)
    return pd.DatetimeIndex(times[marked]).normalize().unique().sort_values()


def _is_date(cell: str) -> bool:
    return looks_like_date(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell))


def _marked(table: Table) -> np.ndarray:
    for column in table.named(r".*holiday.*"):
        cells = [table.cell(row, column).lower() for row in range(len(table))]
        if any(cells) and set(cells) <= _NO | _YES:
            return np.array([cell in _YES for cell in cells])
    return np.ones(len(table), bool)

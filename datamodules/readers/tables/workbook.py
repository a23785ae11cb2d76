"""Read a sheet of an xlsx workbook as cells."""

import datetime
import re
import warnings
import zipfile
from itertools import islice
from typing import Any

import numpy as np

from datamodules.readers.ids import GROUPED
from datamodules.readers.source import Source
from datamodules.readers.table import Table, text_columns

_DAY_ZERO = datetime.datetime(1899, 12, 31)


def read_workbook(source: Source) -> Table:
    """Every row of the sheet that the key names, or of the only one that holds a table."""
    import openpyxl

    with source.parsing("xlsx workbook"), source.stream() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which hold no data
        if b"purl.oclc.org/ooxml" in zipfile.ZipFile(stream).read("xl/workbook.xml"):
            fix = "Save it as an ordinary Excel Workbook (.xlsx), or as CSV."
            raise source.error("The workbook is saved as Strict Open XML, which cannot be read.", fix)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers declare a wrong size
        names = [sheet.title for sheet in book.worksheets]
        if source.key is None and len(names) > 1:
            visible = [name for name in names if book[name].sheet_state == "visible"]
            sizes = {name: _size(book[name]) for name in visible}
            names = [name for name in visible if sizes[name][0] > 1] or [name for name in visible if sizes[name][1]]
            names.sort(key=lambda name: -sizes[name][0])
            if source.option == "key":  # a list of contents has a few numbers too
                names = [name for name in names if 10 * sizes[name][0] >= sizes[names[0]][0]]
        name = source.choose(names, source.key, "sheet")
        if len(book.worksheets) > 1:
            source.note(f"Read the sheet {name!r}.")
        rows, lines, blanks, width, typed = [], [], [], 0, False
        for line, cells in enumerate(book[name].iter_rows(), 1):
            blanks += [cell for cell in cells if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")]
            typed = typed or any(cell.data_type == "s" and re.fullmatch(GROUPED, cell.value or "") for cell in cells)
            row = [_text(cell.value) for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row:
                rows.append(row)
                lines.append(line)
                width = max(width, len(row))
                source.check_unpacked(len(rows) * width, source.size)
        if blanks:
            _refuse_formulas(source, openpyxl.load_workbook(stream, read_only=True)[name], blanks)
    source.check_cells(len(rows) * width)
    empty = sorted(set(range(1, max(lines, default=0))) - set(lines))
    # Numbers stored as text, such as 1.200, are as ambiguous as in a text file.
    delimiter = "\t" if typed else None
    return Table(source, text_columns(rows, width), np.array(lines, np.int64), delimiter=delimiter, empty_rows=empty)


def _size(sheet: Any) -> tuple[int, int]:
    """How many of a sheet's first rows have several cells and a digit, and how many have several cells."""
    rows = [[str(cell) for cell in row if cell is not None] for row in islice(sheet.values, 100)]
    rows = [row for row in rows if len(row) > 1]
    return sum(any(cell.lstrip("-")[:1].isdigit() for cell in row) for row in rows), len(rows)


def _text(value: object) -> str | None:
    if isinstance(value, datetime.datetime) and _DAY_ZERO <= value <= _DAY_ZERO + datetime.timedelta(1):
        value -= _DAY_ZERO  # a cell of hours and minutes that holds 24:00
    if isinstance(value, datetime.datetime):  # a workbook stores fractions of days, which are inexact
        return (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return None if value is None else str(value)


def _refuse_formulas(source: Source, sheet: Any, blanks: list[Any]) -> None:
    """A formula that no spreadsheet has calculated yet looks like an empty cell."""
    places = {cell.coordinate for cell in blanks}
    sheet.reset_dimensions()
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in places:
                fix = "Open the workbook in a spreadsheet program and save it, so that the results are stored."
                raise source.error("A formula has no stored result.", fix, f"cell {cell.coordinate}")

"""Tell a series' header from its data, also where the node ids are numbers."""

import re
from dataclasses import replace

import numpy as np

from datamodules.readers.cells.dates import looks_like_date
from datamodules.readers.cells.headers import YEARLY
from datamodules.readers.cells.numbers import is_missing, looks_like_number
from datamodules.readers.ids import GROUPED, clean_id, word
from datamodules.readers.names import NODE, TIME
from datamodules.readers.options import SeriesOptions
from datamodules.readers.table import Table
from datamodules.readers.tables.header import TOP_ROWS, choose_header, drop_margins, is_label, is_value, set_header
from datamodules.schema import Schema

_PROBED_COLUMNS = 40


def find_header(table: Table, options: SeriesOptions, stored: Schema | None = None) -> Table:
    """The table with its names set, if it has any, and with the lines above them as its preamble."""
    if table.names is not None:
        return table
    if options.header_row and options.header_row not in table.lines:
        fix = "Set --data.header_row to the line of column names, counted from 1."
        raise table.source.error(f"There is nothing in {table.unit} {options.header_row}.", fix)
    first = options.header_row and int(np.searchsorted(table.lines, options.header_row))
    body = drop_margins(table.rows(slice(first, None)) if first else table)
    if options.header_row is None and (first := _below_metadata(body)):
        table.source.note(f"Skipped a table of metadata above the header, which is {body.place(first)}.")
        body = drop_margins(body.rows(slice(first, None)))
    header, start = (None, 0) if options.header_row == 0 else _header_and_start(body, options, stored)
    above = int(np.searchsorted(table.lines, body.lines[header or 0]))
    lines = zip(table.lines.tolist(), table.head(min(above, TOP_ROWS)) if above else [], strict=False)
    return replace(set_header(body, header, start), preamble={n: table.preamble.get(n, row) for n, row in lines})


def _probe(table: Table) -> list[list[str]]:
    return table.select(sorted({*range(min(table.width, _PROBED_COLUMNS)), table.width - 1})).head(TOP_ROWS)


def _below_metadata(table: Table) -> int:
    """The row of a second header, which follows names and their values, and has distinct names above numbers."""
    top = table.select(range(min(table.width, _PROBED_COLUMNS))).head(12)
    valued = [any(map(is_value, row)) for row in top] if len(top) > 3 else []
    for row in range(2, len(valued) - 1):
        if not valued[row] and valued[row - 1] and valued[row + 1] and not all(valued[:row]):
            names = [name for name, cell in zip(top[row], top[row + 1], strict=True) if is_value(cell)]
            if len(set(names)) == len(names) > 1 and all(map(is_label, names)) and top[row] not in top[:row]:
                return row
    return 0


def _header_and_start(table: Table, options: SeriesOptions, stored: Schema | None) -> tuple[int | None, int]:
    """The row of the names, if there is one, and the first row of data."""
    top = _probe(table)
    count = _count_rows_above_data(top, options)
    if options.header_row is not None:
        return 0, next((i for i in range(1, count) if any(map(looks_like_number, top[i]))), count or 1)
    if count:
        return choose_header(table, table.head(count), _is_known)
    headed = _was_headed(table, stored)
    if headed is None:
        beside_index = not top[0][0] and all(row[0] for row in top[1:]) and _are_ids(top[0][1:])
        headed = len(top) > 1 and (beside_index or _has_numeric_header(table, top))
    if headed:
        table.source.note(f"Took the numbers in {table.place(0)} as node ids (see --data.header_row).")
        return 0, 1
    table.source.note("The table has no header (see --data.header_row). Flags name its columns by number, from 1.")
    return None, 0


def _was_headed(table: Table, stored: Schema | None) -> bool | None:
    """Whether a first row of numbers is a header, where a stored schema tells."""
    if stored is None or len(table) < 2:
        return None
    if list(stored.layout.roles) == list(table.keys):
        return tuple(map(clean_id, table.head(1)[0])) == stored.nodes and len(stored.nodes) > 3
    ids = [clean_id(cell) for cell in table.head(1)[0]]
    return True if len(ids) > 1 and sorted(filter(None, ids)) == sorted(stored.nodes) and stored.layout.roles else None


def _is_known(name: str) -> bool:
    return bool(TIME.fullmatch(name) or NODE.fullmatch(name))


def _count_rows_above_data(top: list[list[str]], options: SeriesOptions) -> int:
    """How many rows come before the first that looks like the later ones."""
    later = [list(cells) for cells in zip(*top[len(top) // 2 :], strict=True)]
    for row, cells in enumerate(top[:10]):
        dated = sum(map(looks_like_date, cells)) > max(1, len(cells) / 3) and not any(map(looks_like_date, top[-1]))
        if dated or (any(map(is_label, cells)) and _count_years(cells) and not _count_years(top[-1])):
            return row + 1
    for column, cells in enumerate(later):
        if 2 * sum(map(looks_like_date, cells)) >= len(cells):
            return next(row for row, cells in enumerate(top) if looks_like_date(cells[column]))
    numeric = [i for i, cells in enumerate(later) if any(map(looks_like_number, cells[-5:]))]
    for row, cells in enumerate(top):
        numbers = [cells[i] for i in numeric if looks_like_number(cells[i])]
        labels = [cells[i] for i in numeric if is_label(cells[i])]
        named = any(_is_known(word(cell)) or cell == options.time_column for cell in cells)
        fewer = len(labels) < len(numbers) and (row > 0 or not _are_ids(numbers))
        if numbers and not named and (not labels or fewer):
            return row
    return 1 if len(top) > 1 or any(map(is_label, top[0])) else 0


def _count_years(cells: list[str]) -> bool:
    """Whether a row's numbers are years, or the like of 202401, in order."""
    numbers = [clean_id(cell) for cell in cells if looks_like_number(cell)]
    if len(numbers) < 3 or not all(re.fullmatch(YEARLY, number) for number in numbers):
        return False
    return sorted(set(numbers)) in (numbers, numbers[::-1])


def _are_ids(cells: list[str]) -> bool:
    names = [clean_id(cell) for cell in cells]
    return all(name.isdecimal() for name in names) and len(set(names)) == len(names)


def _has_numeric_header(table: Table, top: list[list[str]]) -> bool:
    """Whether a first row of distinct whole numbers is ids: it is if it stands out from the rows below."""
    fix = f"Set --data.header_row {table.lines[0]} if they are ids, or --data.header_row 0 if they are readings."
    ambiguous = table.error("The first row's numbers could be node ids or readings.", fix, 0)
    if len(top[0]) > 2 and len(top) > 5 and all(re.fullmatch(GROUPED, cell) for cell in top[0]):
        digits = [[len(re.split(r"[.,\s]", cell)[0]) for cell in row] for row in top]
        if min(digits[0]) > np.max(digits[1:]):  # a spreadsheet may have formatted the ids as numbers
            raise ambiguous
    if not _are_ids(top[0]) or any(len(set(cells)) == 1 and len(cells[0]) > 3 for cells in zip(*top[:3], strict=True)):
        return False  # a year, or the only node's id, stays the same below the first row
    ids = np.array([float(clean_id(cell)) for cell in top[0]])
    if any(re.fullmatch(r"0\d+", cell) for cell in top[0]):
        return True
    body = np.array([[_rough(cell) for cell in row] for row in top[1:]])
    if np.isnan(body).all():
        return False
    body = np.where(np.isnan(body), np.nanmean(body), body)
    counting = len(ids) > 1 and ids[0] in (0, 1) and (np.diff(ids[:_PROBED_COLUMNS]) == 1).all()
    written_whole = all(cell.isdecimal() for cell in top[0])
    whole_rows = np.mean([all(cell.isdecimal() or is_missing(cell) for cell in row) for row in top[1:]])
    jump, jumps = np.abs(ids - body[0]).mean(), np.abs(np.diff(body, axis=0)).mean(axis=1)
    ordinary = jump <= (2 * jumps.max() if len(jumps) > 3 else np.abs(body).mean())
    if np.median(ids) > 10 * np.abs(body).max() and (ids.min() >= 100 or np.median(ids) >= 1000):
        return True
    unlike = written_whole and whole_rows < 0.1
    if unlike and (counting or not ordinary or len(ids) >= 8):
        return True
    ascending = len(ids) > 3 and (np.diff(ids) > 0).all() and not (np.diff(body[0]) > 0).all()
    if ordinary and not ascending and not (unlike and body.size > 20 and len(ids) > 2 and whole_rows == 0):
        return False
    raise ambiguous


def _rough(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan

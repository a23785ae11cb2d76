"""Find a table among its titles, comments, units, totals and footnotes."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from datamodules.errors import UserError, some
from datamodules.readers.cells.dates import looks_like_date
from datamodules.readers.cells.numbers import is_missing, looks_like_number
from datamodules.readers.ids import clean_id, word
from datamodules.readers.names import DATED, TOTAL
from datamodules.readers.table import Table

TOP_ROWS = 60
_COMMENT = r"^(#$|# |##|% |%%|//|```)"
_FOOTNOTE = re.compile(
    r"[#*©]|(source|note|export|generated|copyright|end of)|\(?\d+ (row|line|record)s?\b", re.IGNORECASE
)
_UNIT = re.compile(r"[(\[].*[)\]]|-*|%|units?|.*/.*|y{2,4}.*|[kcm]?m|m?s|mph|kph|°.*|deg\w*|count|utc", re.IGNORECASE)


def drop_blanks(table: Table) -> Table:
    """Remove blank rows, and empty columns at the sides."""
    blank = np.arange(len(table))
    for column in table.columns:
        if len(blank):
            cells = column if len(blank) == len(table) else column.take(blank)
            blank = blank[pc.fill_null(pc.equal(pc.utf8_trim_whitespace(cells), ""), True).to_numpy()]
    return _trim_columns(table.without(blank))


def _trim_columns(table: Table) -> Table:
    """Drop empty columns at the sides. One in the middle keeps its place, which is its id if there is no header."""
    used = [i for i, column in enumerate(table.columns) if column.null_count < len(column)]
    if used and used[0]:
        table.source.note(f"Skipped empty columns to the left of the table: {used[0]}.")
    return table.select(range(used[0], used[-1] + 1) if used else [])


def drop_margins(table: Table) -> Table:
    """Remove comments and titles above the table, and totals and notes below it, unless it has its names."""
    if table.names is not None:
        return table
    top, start = table.head(TOP_ROWS), 0
    while len(top) == TOP_ROWS and all(re.match(_COMMENT, row[0]) for row in top[:2]):  # a long preamble
        comments = pc.fill_null(pc.match_substring_regex(table.columns[0], _COMMENT), False).to_numpy()
        table = table.rows(slice(int(np.argmin(comments)) - 1 if not comments.all() else len(table) - 1, None))
        top = table.head(TOP_ROWS)
    while start < len(top) - 1 and _is_title(table, top, start):
        start += 1
    titles = [next(filter(None, row))[:60] for row in top[:start]]
    if titles:
        table.source.note(f"Skipped above the table: {some(titles, 3)}.")
    bottom = table.head(TOP_ROWS, max(start + 1, len(table) - TOP_ROWS))
    end = len(table) - _count_footers(table, bottom)
    if end < len(table):
        footers = [next(filter(None, row))[:60] for row in bottom[end - len(table) :]]
        table.source.note(f"Skipped below the table: {some(footers, 3)}.")
    table = table.rows(slice(start, end))
    comments = pc.fill_null(pc.match_substring_regex(table.columns[0][1:], _COMMENT), False).to_numpy()
    if comments.any():
        table.source.note(f"Skipped comments inside the table, the first in {table.place(comments.argmax() + 1)}.")
    return _trim_columns(table.without(np.flatnonzero(comments) + 1))


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _is_title(table: Table, top: list[list[str]], row: int) -> bool:
    filled, below = [cell for cell in top[row] if cell], top[row + 1]
    above_data = any(map(is_value, below)) and not re.match(_COMMENT, below[0])
    ragged = table.lines[row] in table.ragged
    if re.match(_COMMENT, filled[0]) and filled[0] != "#":  # numpy writes its header as a comment
        headed = not is_value(below[0]) and row + 2 < len(top) and is_value(top[row + 2][0])
        return ragged or len(filled) < table.width or not above_data or headed or ":" in filled[0]
    if len(filled) == 1 and table.width > 1:
        if not top[row][0] and above_data and table.width == 2:  # the header of one column beside an unnamed index
            return False
        return not is_value(filled[0]) or not above_data
    if table.width == 1:
        return not is_value(filled[0]) and not above_data
    if is_value(filled[0]):  # a station's coordinates, say, with words where the rows have numbers
        worded = any(is_label(cell) and looks_like_number(under) for cell, under in zip(top[row], below, strict=True))
        return ragged and worded and 2 * len(filled) < table.width
    return filled[0].endswith(":") or (ragged and _has_header_below(table, top, row))


def _has_header_below(table: Table, top: list[list[str]], row: int) -> bool:
    for cells, line in zip(top[row + 1 :], table.lines[row + 1 :], strict=False):
        if line not in table.ragged:
            return not is_value(cells[0]) and (not any(map(is_value, cells)) or cells[0] != "" or all(cells[1:]))
    return False


def _count_footers(table: Table, bottom: list[list[str]]) -> int:
    """How many last rows are notes, after a blank line or a word such as Source, or else a total."""
    count = 0
    for size, row in enumerate(reversed(bottom), 1):
        filled = [cell for cell in row if cell]
        line = table.lines[-size]
        alone = len(filled) == 1 and table.width > 1
        if TOTAL.fullmatch(word(filled[0])) and all(map(looks_like_number, filled[1:])):
            if sum(filled[0] in other for other in bottom) > 1 or filled[0] in table.head(1)[0]:
                break
            count = size
        elif is_value(filled[0]) or not (alone or line in table.ragged or filled[0].endswith(":")):
            break
        elif line - table.lines[-size - 1] > 1 or any(map(_FOOTNOTE.match, filled)) or re.match(_COMMENT, filled[0]):
            count = size
    return count


def choose_header(table: Table, above: list[list[str]], known: Callable[[str], object]) -> tuple[int, int]:
    """Which of the rows above the data names the columns, and where the data starts.

    The other rows hold groups or units. A row with numbers below the header is data, and is never skipped.
    """

    def merit(row: list[str]) -> tuple[bool, bool, bool]:
        complete = all(row[1:]) and len(set(row)) == len(row)
        return complete, not all(_UNIT.fullmatch(cell) for cell in row[1:]), any(known(word(cell)) for cell in row)

    merits = [merit(row) for row in above]
    header = merits.index(max(merits))
    start = header + 1
    while start < len(above) and not any(is_value(cell) for cell in above[start]):
        start += 1
    if start > 1:
        if not merits[header][0] or merits[:start].count(merits[header]) > 1:
            cause = "The header takes several rows, and none is evidently the one that names each column."
            place = f"{table.unit}s {table.lines[0]} to {table.lines[start - 1]}"
            raise table.source.error(cause, "Keep one header row, or give the series' with --data.header_row.", place)
        others = ", ".join(str(line) for line in np.delete(table.lines[:start], header))
        table.source.note(f"Took {table.place(header)} as the header, and skipped {table.unit} {others}.")
    return header, start


def set_header(table: Table, header: int | None, start: int) -> Table:
    """Name the columns by one row, keep the rows from `start`, and check that each is whole."""
    names, needed = None, table.width
    if header is not None:
        cells = table.head(1, header)[0]
        fields = table.ragged.get(table.lines[header], table.width)
        if fields > table.width:
            fix = "Give each column one name, and quote names that hold the separator."
            raise table.error(f"The header has {fields} fields, and the rows have {table.width}.", fix, header)
        first = table.head(1, min(start, len(table) - 1))[0][:2]
        aligned = re.fullmatch(DATED, word(cells[0])) and list(map(looks_like_date, first)) == [True, False]
        if fields == table.width - 1 and not cells[-1] and not aligned:  # R's header has no name for its row names
            cells = ["", *cells[:-1]]
        names = [clean_id(re.sub(r"^[#%] (?=.)", "", cell) if i == 0 else cell) for i, cell in enumerate(cells)]
        names = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in names]
        if start >= len(table):
            raise table.error("The table has a header and no rows of data.", "Export the data again.", header)
    body = replace(table.rows(slice(start, None)), names=names)
    if header is not None and cells[0] and not is_value(cells[0]):  # files joined end to end repeat their header
        same = np.flatnonzero(pc.fill_null(pc.equal(body.columns[0], cells[0]), False).to_numpy())
        body = body.without([row for row in same[:10_000] if body.head(1, row)[0] == cells])
    if table.ragged:
        _check_lengths(body, needed)
    return body


def _check_lengths(table: Table, needed: int) -> None:
    """Refuse rows with too many fields, and those with too few unless their writer leaves out empty last cells."""
    fields = np.array([table.ragged.get(line, needed) for line in table.lines.tolist()], np.int64)
    short, allowed = np.flatnonzero(fields < needed), table.source.options.short_rows

    def refuse(row: int, fix: str, more: str = "") -> UserError:
        cause = f"This line has {fields[row]} field{'s' * int(fields[row] != 1)}, where the others have {needed}."
        return table.error(cause + more, fix, row)

    fix = "Give it one field for each column, and quote cells that hold the separator."
    if (fields > needed).any():
        several = " If the file holds several tables, keep one, or give the last header's line to --data.header_row."
        raise refuse(int(np.argmax(fields > needed)), fix + several)
    if not len(short) or allowed:
        return
    flag = "If it only leaves out empty last cells, set --data.short_rows true."
    unused = all(column.null_count == len(table) for column in table.columns[fields.min() :])
    habit = len(short) > 1 and table.columns[-1].null_count == len(short)  # no row ends in a separator
    last = len(table) - 1
    cut = len(short) == 1 or (table.unfinished and fields[:last].min() > fields[last])
    if short[-1] == last and cut and not unused:
        raise refuse(last, f"Export it again, or delete the line. {flag}", " The file looks truncated.")
    if allowed is False or table.delimiter == " " or not (unused or habit):
        raise refuse(int(short[0]), f"{fix} {flag}")
    found = f"{len(short):,} rows have fewer fields than the header. Took the cells that they lack to be their last."
    if unused and len(short) < len(table):
        table.source.note(found)
    else:
        table.source.warn(found, "If those are empty cells, set --data.short_rows true; if not, export the file again.")


def is_label(cell: str) -> bool:
    """Whether a cell is text that is no number, date or mark for a missing value."""
    return not is_missing(cell) and not is_value(cell)

"""Read numbers in the ways they are written, with one decimal mark for a whole table."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from datamodules.errors import UserError
from datamodules.offsets import needs_float64
from datamodules.readers.ids import listed
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import flag
from datamodules.readers.table import Table, is_text

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "<na>", "#n/a", "#na", "\\n"}
    | {"-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "...", ":", "(null)", "n/e", "n.d.", "n/d", "no data"}
    | {"*", "**", "***", "****"}
)
_PLAIN = str.maketrans({"\u2212": "-", **{chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}})
_BLOCK = 16  # columns that are stored together, since storing one alone touches every row's memory
_GAP = "[ '\xa0\u2009\u202f\u2019]"


def _pattern(decimal: str, group: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:{_GAP}\d{{3}})+|(?:{group}\d\d)+{group}\d{{3}})"
    return rf"^[+-]?(?:(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))$"


_PATTERNS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}
# Marks for provisional, estimated and similar values. Letters that could be a multiple, such as k or M, are none.
_FLAG = r"(?: +[bcdefinprsuvz]{1,3}| ?[AEPRepr]| ?[(\[][A-Za-z][)\]]| ?[*#†‡]+)"
_FLAGGED = rf"^(.*[\d:]){_FLAG}$"
_NUMBER = re.compile("|".join(_PATTERNS.values()))


def looks_like_number(cell: str) -> bool:
    return bool(_NUMBER.match(cell.translate(_PLAIN).removesuffix("%").strip()))


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def holds_numbers(table: Table, column: int, missing: Sequence[str] = ()) -> bool:
    """Whether a column holds any number, or nothing at all. A column of text alone does not."""
    cells = table.columns[column]
    if not is_text(cells):
        return not pa.types.is_temporal(cells.type)
    if looks_like_number(table.cell(0, column)):
        return True
    texts = [text for text in pc.unique(_tidy(cells, missing)).to_pylist() if text is not None]
    flagged = (found[1] for text in texts if " " in text and (found := re.match(_FLAGGED, text)))
    return not texts or any(map(looks_like_number, texts)) or any(map(looks_like_number, flagged))


def read_numbers(
    table: Table,
    columns: Sequence[int],
    missing: Sequence[str] = (),
    dtype: type[np.floating] = np.float64,
    infinite: bool = False,
    mark: str | None = None,
) -> np.ndarray:
    """The columns as `[row, column]`, NaN where a cell is missing. Text is an error, as is infinity unless allowed.

    They are float64, whatever `dtype` says, where float32 would round large values. Without the decimal `mark`, the
    cells must show it.
    """
    table.source.check_cells(len(table) * len(columns), np.dtype(dtype).itemsize)
    if not missing and len(table) < 2000 and (values := _plain(table, columns, dtype, mark)) is not None:
        return values
    values = np.empty((len(table), len(columns)), dtype)
    block: list[np.ndarray] = []
    mark = mark or decimal_mark(table, columns, missing)
    for index, column in enumerate(columns):
        if pa.types.is_temporal(table.columns[column].type):
            raise table.error("This column holds dates, not numbers.", "Leave it out.", 0, column)
        parsed = _parse(table, column, missing, mark or "point")
        with np.errstate(over="ignore"):
            exact, parsed = parsed, parsed.astype(dtype)
        if dtype is np.float32 and needs_float64(exact, parsed):
            return read_numbers(table, columns, missing, np.float64, infinite, mark)
        for marker in filter(re.compile(r"-?\d+(\.\d*)?").fullmatch, missing):
            parsed[parsed == dtype(marker)] = np.nan
        if not infinite and np.isinf(parsed).any():
            row = int(np.isinf(parsed).argmax())
            cause = f"{table.cell(row, column)!r} is infinite, or too large to compute with."
            raise table.error(cause, "Correct the cell, or leave it empty if the value is unknown.", row, column)
        block.append(parsed)
        if len(block) == _BLOCK or index == len(columns) - 1:
            values[:, index + 1 - len(block) : index + 1] = np.array(block).T
            block = []
    return values


def _plain(table: Table, columns: Sequence[int], dtype: type[np.floating], mark: str | None) -> np.ndarray | None:
    """Columns that need no cleaning, all of a type at once, which saves most of the work in a short and wide table."""
    groups: dict[int, list[int]] = {}
    for index, column in enumerate(columns):
        groups.setdefault(table.columns[column].type.id, []).append(index)
    exact = np.empty((len(table), len(columns)))
    for group in groups.values():
        parts = [table.columns[columns[index]] for index in group]
        kind = parts[0].type
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or (is_text(parts[0]) and mark == "point")):
            return None
        if (parsed := _cast(pa.chunked_array([chunk for part in parts for chunk in part.chunks], kind))) is None:
            return None
        exact[:, group] = parsed.reshape(len(group), len(table)).T
    with np.errstate(over="ignore"):
        values = exact.astype(dtype)
    if np.isinf(values).any():
        return None
    return exact if needs_float64(exact, values) else values


def _cast(cells: pa.ChunkedArray) -> np.ndarray | None:
    if cells.type == pa.float64() or cells.type == pa.float32():
        return cells.to_numpy()
    try:
        if is_text(cells):
            pc.cast(cells[:100], pa.float64())  # failing is slow, so fail on a few cells if possible
        return pc.cast(cells, pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        return None


def _tidy(cells: pa.ChunkedArray, missing: Sequence[str]) -> pa.ChunkedArray:
    """Trimmed cells with ASCII digits, null where missing."""
    cells = pc.utf8_trim_whitespace(cells)
    markers = pa.array([*MISSING, *(marker.lower() for marker in missing)], cells.type)
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), value_set=markers), None, cells)
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        distinct = pc.unique(cells)
        plain = pa.array([text and text.translate(_PLAIN) for text in distinct.to_pylist()], cells.type)
        cells = plain.take(pc.index_in(cells, value_set=distinct))
    if pc.all(pc.ends_with(cells, "%")).as_py():
        cells = pc.utf8_rtrim(cells, "% \xa0")
    return cells


def _without_flags(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells themselves, if none has a flag."""
    if not _matches(cells, rf"[\d:]{_FLAG}$").any():
        return cells
    cells = pc.replace_substring_regex(cells, _FLAGGED, r"\1")
    return pc.if_else(pc.equal(cells, ":"), None, cells)


def _matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.fill_null(pc.match_substring_regex(cells, pattern), False).to_numpy(zero_copy_only=False)


def decimal_mark(table: Table, columns: Sequence[int], missing: Sequence[str]) -> str | None:
    """The mark that most cells prove, such as 12,5 or 1,234.5; None if none has a mark. 1,234 proves nothing."""
    columns = [column for column in columns if is_text(table.columns[column])]
    given, plain = table.source.options.decimal, table.delimiter in (",", None)
    if plain and given != "comma" and not any(_may_hold_commas(table.columns[column]) for column in columns):
        return None
    votes, ambiguous, whole = dict.fromkeys(_PATTERNS, 0), None, False
    for rows, column in product((2000, len(table)) if len(table) > 2000 else (2000,), columns):
        cells = _without_flags(_tidy(table.columns[column][:rows], missing))
        point, comma = (_matches(cells, pattern) for pattern in _PATTERNS.values())
        votes["point"] += int((point & ~comma).sum())
        votes["comma"] += int((comma & ~point).sum())
        if max(votes.values()) > 1000:
            break
        marked = _matches(cells, "[.,]")
        whole |= bool((point & ~marked).any())
        if ambiguous is None and (point & comma & marked).any():
            ambiguous = int((point & comma & marked).argmax()), column
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if ambiguous is None or given:
        return given
    cell = table.cell(*ambiguous)
    if "." in cell and (plain or (table.delimiter != ";" and not whole)):
        return "point"
    if "," in cell and table.delimiter == "," and whole:
        table.source.note(f"Read the comma in {cell!r} as separating thousands (see --data.decimal).")
        return "point"
    cause = f"{cell!r} could have a decimal mark or a thousands separator, and no other cell shows which."
    raise table.error(cause, "Give the decimal mark: --data.decimal point or --data.decimal comma.", *ambiguous)


def _may_hold_commas(cells: pa.ChunkedArray) -> bool:
    """A look at the bytes, which is many times faster than one at each cell."""
    buffers = (chunk.buffers()[2] for chunk in cells.chunks)
    return any(buffer is not None and (np.frombuffer(buffer, np.uint8) == ord(",")).any() for buffer in buffers)


def _parse(table: Table, column: int, missing: Sequence[str], mark: str) -> np.ndarray:
    """Each cleaning is slow, so it is done only where the cells need it."""
    cells = table.columns[column]
    if (mark == "point" or not is_text(cells)) and (parsed := _cast(cells)) is not None:
        return parsed
    cells = _tidy(cells, missing)
    if mark == "point" and (parsed := _cast(cells)) is not None:
        return parsed
    if (~_matches(cells, _PATTERNS[mark]) & cells.is_valid().to_numpy()).any():
        if (bare := _without_flags(cells)) is not cells:
            table.source.note("Some numbers are followed by a flag, such as p for provisional, which is left out.")
        cells = pc.replace_substring_regex(bare, r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2")  # as accounts write negatives
        if (wrong := ~_matches(cells, _PATTERNS[mark]) & cells.is_valid().to_numpy()).any():
            raise _not_a_number(table, wrong, column, mark)
    cells = pc.replace_substring(cells, "," if mark == "point" else ".", "")
    cells = pc.replace_substring(cells, ",", ".") if mark == "comma" else cells
    parsed = _cast(cells)
    return pc.cast(pc.replace_substring_regex(cells, _GAP, ""), pa.float64()).to_numpy() if parsed is None else parsed


def _not_a_number(table: Table, wrong: np.ndarray, column: int, mark: str) -> UserError:
    row = int(wrong.argmax())
    cell = table.cell(row, column)[:60]
    if looks_like_number(cell) and not cell.endswith("%"):
        cause = f"{cell!r} does not fit the decimal {mark} of the other numbers."
        fix = "Write all numbers with one decimal mark. If it is not the one of training, give it with --data.decimal."
        return table.error(cause, fix, row, column)
    fix = "Write a plain number."
    if isinstance(options := table.source.options, SeriesOptions):
        texts = [text.strip() for text in pc.unique(table.columns[column].filter(pa.array(wrong)))[:9].to_pylist()]
        if len(texts) < 9 and not any(re.search(r"\d", text) for text in texts):
            fix += f" If such texts stand for no reading, set {flag('na_values', listed(options.na_values) + texts)}."
        else:
            fix += " Texts that stand for no reading can be listed in --data.na_values."
        fix += f" If it is no column of readings, set {flag('ignore', [*listed(options.ignore), table.title(column)])}."
    return table.error(f"{cell!r} is not a number.", fix, row, column)

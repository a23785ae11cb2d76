"""Split CSV and similar text into cells."""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from datamodules.errors import some
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.source import Source
from datamodules.readers.table import Table, text_columns
from datamodules.readers.tables.header import TOP_ROWS, is_label, is_value

_DELIMITERS = "\t;|,"  # in order of precedence: a comma may be a decimal mark
_SAMPLE_LINES = 200
_BLOCK_BYTES = 1 << 25  # large blocks keep a table of thousands of columns in few pieces


def read_delimited(source: Source, data: bytes) -> Table:
    """Every line of the file, header and titles included."""
    declared = re.match(rb'"?sep=(.)"?[,;\t]*(?=\n)', data, re.IGNORECASE)
    if declared:
        data = data[declared.end() :]
    sample = _sample(data)
    if not sample:
        raise source.error("The file is empty.", "Export or download it again.")
    most = source.options.max_columns
    if len(sample[0]) > 100 * most or any(sample[0].count(mark) >= most for mark in _DELIMITERS + " "):
        cause = f"The first line is too long for a table of at most {most:,} columns."
        raise source.error(cause, "Check the file's line ends, or raise --data.max_columns.")
    if not data.endswith(b"\n"):
        source.note("The last line has no line end.")
    delimiter = declared[1].decode() if declared else _find_delimiter(sample)
    if spaced := delimiter == " ":
        data, delimiter = _spaces_to_tabs(data), "\t"
    elif any(f'{delimiter} "' in line for line in sample):
        data = re.sub(re.escape(delimiter.encode()) + b' +"', delimiter.encode() + b'"', data)
    with source.parsing("table"):
        table = _split(source, data, delimiter, _width(_sample(data), delimiter))
    return replace(table, delimiter=" " if spaced else delimiter, unfinished=not data.endswith(b"\n"))


def _sample(data: bytes) -> list[str]:
    """The first lines that say something about the table's shape."""
    lines = (line.decode().rstrip("\n") for line in io.BytesIO(data) if line.strip())
    sample = list(islice((line for line in lines if not line.startswith(("# ", "% ", "##", "```"))), _SAMPLE_LINES))
    return sample[: max(20, 1_000_000 // max(map(len, sample), default=1))]


def _fields(text: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter), [])
    except csv.Error:  # a field of absurd length
        return [text]


def _usual_width(lines: list[str], delimiter: str) -> tuple[int, float]:
    """The commonest number of fields above one, and the share of lines that have it."""
    widths = [len(_fields(line, delimiter)) for line in lines]
    counts = Counter(width for width in widths if width > 1)
    if not counts or (len(widths) > 20 and widths[-10:] == [1] * 10 and counts.total() < 5):
        return 1, 0.0
    last = widths[len(widths) // 2 :]  # titles can outnumber the rows of a short table
    width = max(counts, key=lambda n: (last.count(n) > len(last) / 2 and counts[n] > 1, counts[n], n))
    return width, counts[width] / len(lines)


def _width(lines: list[str], delimiter: str) -> int:
    """The usual number of fields, or the header's if that is more: rows may leave out their empty last cells."""
    usual = _usual_width(lines, delimiter)[0]
    rows = [[cell.strip() for cell in _fields(line, delimiter)] for line in lines[:12]]
    if any(len(row) == usual and all(map(is_label, row)) for row in rows) or usual == 1:
        return usual  # the header is as wide as the rows
    for header, first, second in zip(rows, rows[1:], rows[2:], strict=False):
        labels = any(is_label(above) and is_value(below) for above, below in zip(first, second, strict=False))
        named = len(header) > usual and all(header[1:]) and not is_value(header[0]) and not header[0].startswith("#")
        if named and any(len(row) == len(header) and any(map(is_value, row)) for row in (first, second)):
            return len(header)
        if any(map(is_value, first)) and not labels and not header[0].startswith("#"):
            return len(header) if named and len(header) >= max(len(first), len(second)) else usual
    return usual


def _find_delimiter(lines: list[str]) -> str:
    shares = {delimiter: _usual_width(lines, delimiter)[1] for delimiter in _DELIMITERS}
    best = max(shares.values())
    spaced = _spaces_to_tabs("\n".join(lines).encode()).decode().split("\n") if best < 0.5 else []
    if spaced and _usual_width(spaced, "\t")[1] > max(0.5, best):
        return " "
    likely = [delimiter for delimiter, share in shares.items() if share >= 0.7 * best] if best else [","]
    return "," if shares[","] == 1 and len(lines) > 2 and likely[0] not in lines[0] else likely[0]  # as in an id "x;y"


def _spaces_to_tabs(data: bytes) -> bytes:
    """Make runs of spaces the separator, except in quotes, after a comment sign, or between a date and its time."""
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data)
    kept = rb'(?m)("[^"\n]*"|^[#%] |[-/.]\d+ \d\d?:\d\d)|[ \t]+'
    return re.sub(kept, lambda found: found[1] or b"\t", data)


def _split(source: Source, data: bytes, delimiter: str, width: int) -> Table:
    odd: dict[int, list[str]] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[row.number] = _fields(row.text, delimiter)
        return "skip"

    names = [str(column) for column in range(width)]
    quoted = b'"' in data
    parsed = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=min(_BLOCK_BYTES, len(data) + 1024)),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    )
    source.check_table(count := len(parsed) + len(odd), width, len(data))
    table = Table(source, parsed.columns, np.arange(1, count + 1), unit="line", delimiter=delimiter)
    empty = b'""' if width == 1 else delimiter.encode() * (width - 1)
    if b"\n" + empty + b"\n" in data:
        lines = enumerate(io.BytesIO(data), 1)
        table = replace(table, empty_rows=[number for number, line in lines if line.rstrip(b"\n") == empty])
    if odd:
        table = _put_back(table, odd)
    if quoted and data.count(b'"') % 2 and _ends_in_quotes(data, delimiter):
        fix = "Close the quote, or export the file again if it is truncated."
        raise table.error("A quotation mark is opened and never closed.", fix, count - 1)
    return table


def _ends_in_quotes(data: bytes, delimiter: str) -> bool:
    last = data.rindex(b'"')
    return data[last - 1 : last] in (delimiter.encode(), b"\n", b"")


def _put_back(table: Table, odd: dict[int, list[str]]) -> Table:
    """Return lines with too few or too many fields to their places, and record them for `header` to judge."""
    ragged, remarks = {}, set()
    ends_in_numbers = cache(lambda: holds_numbers(table, table.width - 1))  # else a stray separator pushed the word on
    for line, cells in odd.items():
        filled = max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)
        if filled == table.width + 1 and cells[filled - 1].isalpha() and is_value(cells[0]) and ends_in_numbers():
            remarks.add(cells[filled - 1])
        elif filled and (len(cells) < table.width or filled > table.width):
            ragged[line] = min(len(cells), max(filled, table.width))
    if remarks:
        table.source.note(f"Skipped remarks at the ends of rows: {some(sorted(remarks), 3)}.")
    extra = text_columns(list(odd.values()), table.width)
    if len(odd) <= _SAMPLE_LINES:  # slices copy nothing
        bounds = [0, *(line - 1 - done for done, line in enumerate(odd)), len(table)]
        columns = []
        for usual, unusual in zip(table.columns, extra, strict=True):
            chunks = []
            for i in range(len(odd) + 1):
                chunks += usual[bounds[i] : bounds[i + 1]].chunks + unusual[i : i + 1].chunks
            columns.append(pa.chunked_array(chunks, pa.string()))
    else:
        order = np.argsort(np.concatenate([np.setdiff1d(table.lines, list(odd)), list(odd)]))
        pairs = zip(table.columns, extra, strict=True)
        columns = [pa.chunked_array(usual.chunks + unusual.chunks).take(order) for usual, unusual in pairs]
    preamble = {line: [cell.strip() for cell in cells] for line, cells in odd.items() if line <= TOP_ROWS}
    return replace(table, columns=columns, ragged=ragged, preamble=preamble)

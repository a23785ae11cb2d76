"""Stack a folder's tables into one, with columns made from the files' names.

Whether a file is a sensor or a period is not decided here. Those columns get their roles as any others do.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa

from datamodules.errors import some
from datamodules.readers.cells.dates import MONTHS, looks_like_date
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.ids import listed, word
from datamodules.readers.names import FILE, FILE_DATE, FILE_LABEL, FOLDER, ID, NODE, TIME, is_status_name
from datamodules.readers.opening.files import open_members, partitions
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.readers.tables.find import read_table
from datamodules.readers.tables.series_header import find_header

_DAY = r"(?<!\d)(?:(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d|\d\d[-_.]\d\d[-_.](?:19|20)\d\d)(?!\d)"
_PERIOD = re.compile(
    rf"{_DAY}|(?<!\d)(19|20)\d\d([-_.]?[qwm]?\d\d?){{0,5}}(?!\d)|(?<![a-z])({'|'.join(MONTHS)})(?![a-z])", re.IGNORECASE
)


def read_folder(folder: Source, options: SeriesOptions) -> Table:
    """The rows of every file, with columns matched by name."""
    tables: dict[str, Table] = {}
    for name, member in open_members(folder):
        table = find_header(read_table(member), options)
        tables[name] = table if table.names else replace(table, names=[""] * table.width)
        member.content = None
        if len(tables) == 1:
            folder.notes += member.notes
        if len(folder.warnings) < 3:
            folder.warnings += [f"{name}: {warning}" for warning in member.warnings]
    folder.note(f"Joined {len(tables):,} files: {some(tables, 3)}.")
    parts = _without_own_columns(folder, _with_one_spelling(tables), options)
    names = list(dict.fromkeys(name for table in parts.values() for name in _keys(table)))
    lengths = [len(table) for table in parts.values()]
    folder.check_table(sum(lengths), len(names), 0)
    by_name = [dict(zip(_keys(table), table.columns, strict=True)) for table in parts.values()]
    columns = [_stack([columns.get(name) for columns in by_name], lengths) for name in names]
    file_of = np.repeat(np.arange(len(parts)), lengths)
    taken = {word(name) for name, _ in names}
    added = {name: cells for name, cells in _from_names(list(parts)).items() if name not in taken}
    first = next(iter(parts.values()))
    return Table(
        folder,
        [*columns, *(pa.chunked_array([pa.array(cells, pa.string()).take(file_of)]) for cells in added.values())],
        np.concatenate([table.lines for table in parts.values()]),
        [*(name for name, _ in names), *added],
        first.unit,
        next((table.delimiter for table in parts.values() if table.delimiter not in (",", None)), first.delimiter),
        files=np.array(list(parts), object)[file_of],
        added=frozenset(added),
        preamble=first.preamble,
    )


def _keys(table: Table) -> list[tuple[str, int]]:
    """Each column's name, and how many columns before it have the same."""
    seen: Counter[str] = Counter()
    keys = []
    for name in table.names or []:
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


def _with_one_spelling(tables: dict[str, Table]) -> dict[str, Table]:
    """Publishers respell their columns over the years: HourEnding becomes Hour Ending."""
    usual: dict[str, str] = {}
    respelled = {}
    for file, table in tables.items():
        names = table.names or []
        plain = [re.sub(r"[\s_/]", "", name.casefold()) for name in names]
        if len(set(plain)) == len(set(names)):
            table = replace(table, names=[usual.setdefault(a, b) for a, b in zip(plain, names, strict=True)])
        respelled[file] = table
    return respelled


def _without_own_columns(folder: Source, tables: dict[str, Table], options: SeriesOptions) -> dict[str, Table]:
    """Where each file names its readings in its own way, make rows of them. As columns they would be mostly blank."""
    counts = Counter(name for table in tables.values() for name in set(table.names or []))
    shared = {name for name, count in counts.items() if count == len(tables)}
    if len(shared) == len(counts):
        return tables
    if not shared:
        usual = counts.most_common(1)[0][0]
        odd = [file for file, table in tables.items() if usual not in (table.names or [])]
        fix = "Choose files of one kind with a pattern in quotes, such as --data.series 'folder/speed_*.csv'."
        raise folder.error(f"The files share no column: {usual!r} is not in {some(odd, 3)}.", fix)
    readings = {file: _reading_columns(table, options) for file, table in tables.items()}
    first = next(iter(tables))
    if not all(readings.values()) or any((tables[first].names or [])[i] in shared for i in readings[first]):
        named = set(listed(options.keep) + listed(options.ignore))
        partial = [(tables[file].names or [])[i] for file in tables for i in readings[file]]
        partial = [name for name in dict.fromkeys(partial) if name not in shared | named and not looks_like_date(name)]
        if partial and options.values is None:
            warning = f"Only some files have the columns {some(partial)}. They count as missing in the others."
            folder.warn(warning, f"If they were renamed, give them one name; if not, set {flag('keep', partial)}.")
        return tables
    melted, repeated = {}, 0
    for file, table in tables.items():
        names, own = table.names or [], readings[file]
        rows = np.tile(np.arange(len(table)), len(own))
        rest = table.select([i for i, name in enumerate(names) if name in shared])
        size = sum(column.nbytes for column in rest.columns)
        repeated += sum(size + len(table) * len(names[i]) for i in own)
        folder.check_unpacked(repeated, 0)
        rest = rest.rows(rows)
        labels = pa.array([names[i] for i in own]).take(np.repeat(np.arange(len(own)), len(table)))
        values = _stack([table.columns[i] for i in own], [len(table)] * len(own))
        columns = [*rest.columns, pa.chunked_array([labels]), values]
        melted[file] = replace(rest, columns=columns, names=[*(rest.names or []), "series", "value"])
    folder.note("Each file names its own columns. Their names are in the column 'series', and their cells in 'value'.")
    return melted


def _reading_columns(table: Table, options: SeriesOptions) -> list[int]:
    """The columns of numbers whose names do not speak against their being readings."""
    return [
        column
        for column, name in enumerate(table.words)
        if name
        and not (TIME.fullmatch(name) or NODE.fullmatch(name) or ID.fullmatch(name) or is_status_name(name))
        and not holds_dates(table, column)
        and holds_numbers(table, column, listed(options.na_values))
    ]


def _stack(parts: list[pa.ChunkedArray | None], lengths: list[int]) -> pa.ChunkedArray:
    kinds = {part.type for part in parts if part is not None}
    kind = kinds.pop() if len(kinds) == 1 else pa.string()
    whole = [
        pa.chunked_array([pa.nulls(n, kind)]) if part is None else part.cast(kind)
        for part, n in zip(parts, lengths, strict=True)
    ]
    stacked = pa.chunked_array([chunk for part in whole for chunk in part.chunks], kind)
    return pa.chunked_array([stacked.combine_chunks()]) if stacked.nbytes < 1 << 30 else stacked


def _from_names(files: list[str]) -> dict[str, list[str]]:
    """What the files' paths say: the name, the name without its period, the subfolder, and the day."""
    paths = [PurePosixPath(re.sub(r"\.(gz|bz2|xz|zip)$", "", file)) for file in files]
    stems = [path.stem for path in paths]
    found = {FILE: stems}
    labels = [_PERIOD.sub("", stem).strip("-_. ") for stem in stems]
    if labels != stems:
        found[FILE_LABEL] = labels
    if keys := dict.fromkeys(key for file in files for key in partitions(file)):
        return {key: [partitions(file).get(key, "") for file in files] for key in keys}
    if any(path.parent.name for path in paths):
        found[FOLDER] = [path.parent.as_posix() for path in paths]
    days = [re.search(_DAY, file) for file in files]
    if all(days):
        found[FILE_DATE] = [re.sub(r"^(\d{4})\D?(\d\d)\D?", r"\1-\2-", day[0]).replace("_", "-") for day in days if day]
    return found

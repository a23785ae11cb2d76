"""Find the table in a JSON document: a list of records, of rows, or of columns, however it is wrapped."""

import sys
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from datamodules.errors import some
from datamodules.readers.cells.dates import looks_like_date
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table, text_columns

Record = tuple[dict[str, Any], ...]  # the fields of the records around it, then its own
_TOP = "(top)"
_LONGEST_PATH = 300


def read_records(source: Source, document: Any, key: str | None, option: str) -> Table:
    """The list named by `key`, or else the main one. A record inside another takes that one's fields too."""
    found: dict[str, list[Any]] = defaultdict(list)
    with source.parsing("JSON table"):
        _collect(document, "", (), found, None)
    lists = {path or _TOP: rows for path, rows in found.items()}
    if not lists:
        fix = 'Save the data as a list of records, such as [{"time": "2024-01-31", "node": "a", "value": 1}].'
        raise source.error("This JSON holds no list of records or rows.", fix)
    path = source.choose(list(lists), key, "list", option) if key in lists or (key and len(lists) > 1) else None
    path = path or _main_list(source, lists, option)
    if len(lists) > 1:
        source.note(f"Read the JSON list {path!r} (see --data.{option}).")
    rows = lists[path]
    lines = np.arange(1, len(rows) + 1)
    if any(isinstance(row, list) != isinstance(rows[0], list) for row in rows):
        raise source.error("The list mixes records and rows.", "Write all its items in one way.", f"list {path!r}")
    if isinstance(rows[0], list):  # the header is found as in a text file
        _check_size(source, len(rows), width := max(map(len, rows)))
        return Table(source, text_columns([[_text(cell) for cell in row] for row in rows], width), lines)
    parts = {id(part): part for row in rows for part in row}
    fields = list(dict.fromkeys(name for part in parts.values() for name in part))
    _check_size(source, len(rows), len(fields))
    sizes = {key: sum(len(cell) for cell in part.values() if isinstance(cell, str)) for key, part in parts.items()}
    source.check_unpacked(sum(sizes[id(part)] for row in rows for part in row), source.size)  # outer fields repeat
    cells: dict[str, list[str | None]] = {name: [None] * len(rows) for name in fields}
    for index, row in enumerate(rows):
        for part in row:
            for name, value in part.items():
                cells[name][index] = _text(value)
    columns = [pa.chunked_array([column], pa.string()) for column in cells.values()]
    return Table(source, columns, lines, _short_names(fields), unit="record")


def _check_size(source: Source, rows: int, columns: int) -> None:
    source.check_columns(columns)
    source.check_unpacked(8 * rows * columns, source.size)  # absent fields take no room in the file
    source.check_cells(rows * columns, 16)


def _text(value: Any) -> str | None:
    if isinstance(value, str):
        return (value if value.isascii() else value.encode(errors="replace").decode()) or None
    return str(value).lower() if isinstance(value, bool) else None


def _short_names(fields: list[str]) -> list[str]:
    """The last part of each field's path, where that tells it from the others."""
    last = [name.rpartition("\0")[2] for name in fields]
    counts = Counter(last)
    names = [
        a if counts[a] == 1 else ".".join(b.split("\0")[-2:]).lstrip(".") for a, b in zip(last, fields, strict=True)
    ]
    return [_text(name) or "" for name in names]


def _below(path: str, key: object) -> str:
    """A field's path. Every record repeats it, so only its end is kept if it is very long."""
    return sys.intern(f"{path}\0{key}"[-_LONGEST_PATH:])


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _collect(value: Any, path: str, around: Record, found: dict[str, list[Any]], fields: dict[str, Any] | None) -> None:
    """Add the lists in `value` to `found`, and its plain values to `fields`, which are those of the record it is in."""
    if isinstance(value, dict):
        value = _as_records(value, around if fields is not None else None) or value
    name = path.replace("\0", ".").strip(".")
    if isinstance(value, dict):
        for key, item in value.items():
            if not _is_scalar(item):
                _collect(item, _below(path, key), around, found, fields)
            elif fields is not None:
                fields[_below(path, key)] = item
    elif isinstance(value, list) and value:
        if all(isinstance(item, dict) for item in value):
            for item in value:
                own: dict[str, Any] = {}
                found[name].append((*around, own))
                for key, part in item.items():
                    if _is_scalar(part):
                        own[_below(path, key)] = part
                    else:
                        _collect(part, _below(path, key), (*around, own), found, own)
            if len(value) == 1 and fields is not None:
                fields |= own
        elif all(isinstance(row, list) and all(map(_is_scalar, row)) for row in value):
            if fields is None:
                found[name] += value
            elif not name.endswith("coordinates"):
                found[name] += [(*around, {_below(path, i + 1): cell for i, cell in enumerate(row)}) for row in value]
        elif fields is None:  # such as [metadata, records]
            for index, item in enumerate(value):
                if not _is_scalar(item):
                    _collect(item, _below(path, index), around, found, None)


def _as_records(value: dict[str, Any], around: Record | None) -> list[dict[str, Any]] | None:
    """The records of an object that holds a table by its columns, or by keys such as times or node ids."""
    names, rows = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        index = value.get("index")
        starts = [{"": label} for label in index] if isinstance(index, list) else [{}] * len(rows)
        if index == [str(number) for number in range(len(rows))]:
            starts = [{}] * len(rows)
        return [start | dict(zip(map(str, names), row, strict=True)) for start, row in zip(starts, rows, strict=True)]
    columns = {key: item for key, item in value.items() if isinstance(item, list) and all(map(_is_scalar, item))}
    if len(columns) > 1 and len(lengths := set(map(len, columns.values()))) == 1 and min(lengths) > 1:
        rest = {key: item for key, item in value.items() if _is_scalar(item) and around is not None}
        return [rest | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    items = list(value.values())
    if len(items) > 1 and all(map(looks_like_date, value)):
        return [{"time": key} | (item if isinstance(item, dict) else {"value": item}) for key, item in value.items()]
    if len(items) < 2 or any(map(_is_scalar, items)) or not all(items):
        return None
    if all(isinstance(item, dict) and item.keys() == items[0].keys() for item in items):
        inner = list(items[0])
        if all(key.isdecimal() or looks_like_date(key) for key in inner):  # columns by their index, as pandas writes
            counted = inner == [str(number) for number in range(len(inner))]
            return [({} if counted else {"": key}) | {name: value[name][key] for name in value} for key in inner]
        return [{"" if key.isdecimal() else "key": key} | item for key, item in value.items()]
    firsts = [item[0] if isinstance(item, list) else None for item in items]
    if all(isinstance(first, dict) and first.keys() == firsts[0].keys() for first in firsts):  # type: ignore[union-attr]
        return [{"key": key, "records": item} for key, item in value.items()]
    return None


def _main_list(source: Source, lists: dict[str, list[Any]], option: str) -> str:
    """The longest list of those that could be meant, unless another is nearly as long."""

    def dated(path: str) -> bool:
        row = lists[path][-1]
        return any(
            isinstance(cell, str) and looks_like_date(cell)
            for cell in (row if isinstance(row, list) else row[-1].values())
        )

    linked = [path for path in lists if path.rpartition(".")[2] in ("links", "edges") and option == "edge_key"]
    paths = linked or [path for path in lists if dated(path) and len(lists[path]) > 1] or list(lists)
    main = max(paths, key=lambda path: len(lists[path]))
    rivals = [path for path in paths if 4 * len(lists[path]) > len(lists[main]) and path != main]
    rivals = [
        path
        for path in rivals
        if _TOP not in (path, main) and not (main.startswith(f"{path}.") or path.startswith(f"{main}."))
    ]
    if rivals:
        cause = f"More than one list holds data: {some([main, *rivals], 12)}."
        raise source.error(cause, f"Choose one, such as {flag(option, main)}.")
    return main

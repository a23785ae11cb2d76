"""Find the table in a JSON document: a list of records, of rows, or of columns, however it is wrapped."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.readers.cells.dates import looks_like_date
from datamodules.readers.cells.numbers import looks_like_number
from datamodules.readers.ids import word
from datamodules.readers.names import NODE, TIME, is_attribute_name
from datamodules.readers.source import Source
from datamodules.readers.table import Table, text_columns

Found = Iterator[tuple[str, pd.DataFrame | list[list[Any]]]]  # paths, with their records or their rows
_TOP, _BELOW, _LONGEST_KEY = "(top)", "\x1f", 300


def read_records(source: Source, document: Any, key: str | None) -> Table:
    """The list named by `key`, or else the main one. A record inside another takes that one's fields too."""
    with source.parsing("JSON table"):
        lists = {_dotted(path) or _TOP: rows for path, rows in _lists(source, document, "")}
    if not lists:
        fix = 'Save the data as a list of records, such as [{"time": "2024-01-31", "node": "a", "value": 1}].'
        raise source.error("This JSON holds no list of records or rows.", fix)
    path = source.choose(list(lists), key, "list") if key and len(lists) > 1 else _main_list(source, lists)
    if len(lists) > 1 and source.option and key != _TOP:
        source.note(f"Read the JSON list {path!r} (see --data.{source.option}).")
    rows, lines = lists[path], np.arange(1, len(lists[path]) + 1)
    if isinstance(rows, list):  # the header is found as in a text file
        source.check_table(len(rows), width := max(map(len, rows)), source.size, 8)
        return Table(source, text_columns([[_text(cell) for cell in row] for row in rows], width), lines)
    columns = [pa.array(cells, pa.string(), from_pandas=True) for cells in rows.to_numpy(object).T]
    return Table(source, [pa.chunked_array([each]) for each in columns], lines, _short_names(list(rows)), unit="record")


def _lists(source: Source, value: Any, path: str) -> Found:
    """The lists in a value that is in no record."""
    value = (isinstance(value, dict) and _as_records(value, False)) or value
    if _is_scalar(value) or not value:
        return
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        yield from _with_inner_lists(source, _flatten(source, pd.Series(value), path), path)
    elif _are_rows(value):
        yield path, value
    else:  # such as [metadata, records]
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _lists(source, item, f"{path}{_BELOW}{key}"[-_LONGEST_KEY:])


def _flatten(source: Source, records: pd.Series, path: str) -> pd.DataFrame:
    """A column for each field, named by its path. A table within a record becomes a cell with a list of records."""
    fields: set[tuple[str, ...]] = set()

    def tidy(value: Any, keys: tuple[str, ...]) -> Any:
        value = (keys and isinstance(value, dict) and _as_records(value, True)) or value
        if isinstance(value, dict):
            return {_text(key[-_LONGEST_KEY:]) or " ": tidy(item, (*keys, key)) for key, item in value.items()}
        fields.add(keys)
        if _are_rows(value) and keys[-1] != "coordinates":
            return [{str(place): cell for place, cell in enumerate(row, 1)} for row in value]
        return _text(value) if _is_scalar(value) else [item for item in value if isinstance(item, dict)]

    tidied = [tidy(record, ()) for record in records]
    source.check_table(len(tidied), len(fields), source.size, 8)
    return pd.json_normalize(tidied, sep=_BELOW).add_prefix(path + _BELOW).set_axis(records.index)


def _with_inner_lists(source: Source, frame: pd.DataFrame, path: str) -> Found:
    """Some records, and the lists in them. A list of one record only wraps more fields."""
    inner: dict[str, pd.Series] = {}
    while nested := [name for name in frame.columns[frame.dtypes == "O"] if list in map(type, frame[name])]:
        cells = frame[nested].to_numpy().T
        lists = {name: pd.Series(each, frame.index).explode() for name, each in zip(nested, cells, strict=True)}
        lists = {name: items[items.map(type) == dict] for name, items in lists.items()}  # noqa: E721
        inner |= {name: items for name, items in lists.items() if items.index.has_duplicates}
        lone = [_flatten(source, items, name) for name, items in lists.items() if len(items) and name not in inner]
        frame = pd.concat([frame.drop(columns=nested), *lone], axis=1)
    yield path, frame
    if len(frame) == 1:  # its numbers never vary, so they are no readings
        frame = frame[[name for name, cell in frame.iloc[0].items() if _may_be_key(name, str(cell))]]
    sizes = frame.map(len, na_action="ignore").sum(axis=1) + 8 * frame.shape[1] if inner else None
    for name, items in inner.items():
        source.check_unpacked(source.unpacked + int(sizes[items.index].sum()), source.size)  # type: ignore[index]
        parts = frame.loc[items.index], _flatten(source, items, name)
        yield from _with_inner_lists(source, pd.concat([part.reset_index(drop=True) for part in parts], axis=1), name)


def _may_be_key(path: str, cell: str) -> bool:
    """Whether a field is text, or is named as an id, a place or a part of the time."""
    words = [word(part) for part in path.split(_BELOW)[-2:]]  # as in siteCode.value
    named = any(NODE.fullmatch(each) or TIME.fullmatch(each) or is_attribute_name(each) for each in words)
    return named or not looks_like_number(cell)


def _text(value: Any) -> str | None:
    if isinstance(value, str):
        return (value if value.isascii() else value.encode(errors="replace").decode()) or None
    return str(value).lower() if isinstance(value, bool) else None


def _short_names(fields: list[str]) -> list[str]:
    """The last part of each field's path, where that tells it from the others."""
    paths = [name.split(_BELOW) for name in fields]
    counts = Counter(path[-1] for path in paths)
    return [(path[-1] if counts[path[-1]] == 1 else ".".join(path[-2:]).lstrip(".")).strip() for path in paths]


def _dotted(path: str) -> str:
    return path.replace(_BELOW, ".").strip(".")


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _are_rows(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, list) and all(map(_is_scalar, row)) for row in value)


def _as_records(value: dict[str, Any], in_record: bool) -> list[dict[str, Any]] | None:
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
        rest = {key: item for key, item in value.items() if _is_scalar(item) and in_record}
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


def _main_list(source: Source, lists: dict[str, Any]) -> str:
    """The longest list of those that could be meant, unless another is nearly as long."""

    def dated(path: str) -> bool:
        if not isinstance(rows := lists[path], list):  # its own fields, not those of the records around it
            rows = [rows.iloc[-1][[path == _TOP or _dotted(name).startswith(path) for name in rows]]]
        return any(isinstance(cell, str) and looks_like_date(cell) for cell in rows[-1])

    linked = [path for path in lists if path.rpartition(".")[2] in ("links", "edges") and source.option == "edge_key"]
    paths = linked or [path for path in lists if dated(path) and len(lists[path]) > 1] or list(lists)
    main = max(paths, key=lambda path: len(lists[path]))
    apart = [path for path in paths if not (f"{main}.".startswith(f"{path}.") or path.startswith(f"{main}."))]
    if rivals := [path for path in apart if 4 * len(lists[path]) > len(lists[main]) and _TOP not in (path, main)]:
        return source.choose([main, *rivals], None, "list")
    return main

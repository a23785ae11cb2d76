"""Cells in columns, whatever file they came from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from datamodules.errors import UserError, some
from datamodules.readers.ids import clean_id, listed, word
from datamodules.readers.source import Source

Stage = TypeVar("Stage", bound=Callable[..., Any])
_TEXT = pa.string().id, pa.large_string().id
_FEW_ROWS = 50  # whose cells pandas hands over sooner than it selects their columns


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of cells that remember their place in the file.

    Attributes:
        columns: Arrow arrays. Cells of text files and sheets are strings, and null where empty.
        lines: Each row's number in the file.
        names: The header, or None while none has been found.
        unit: What the file's rows are called.
        delimiter: The separator of a text file.
        ragged: How many fields the lines have that differ from the rest.
        empty_rows: The lines that are rows of empty cells, as opposed to blank lines.
        unfinished: Whether the file ends without a line end.
        files: Each row's file, in a folder's table.
        added: The columns of a folder's table that are made from the files' names.
        preamble: The cells of the lines above the header, by line.
    """

    source: Source
    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    names: list[str] | None = None
    unit: str = "row"
    delimiter: str | None = None
    ragged: dict[int, int] = field(default_factory=dict)
    empty_rows: Sequence[int] = ()
    unfinished: bool = False
    files: np.ndarray | None = None
    added: frozenset[str] = frozenset()
    preamble: dict[int, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def words(self) -> list[str]:
        """The column names, simplified for comparing."""
        return [word(name) for name in self.names or [""] * self.width]

    @cached_property
    def headed(self) -> bool:
        return any(name and name not in self.added for name in self.names or ())

    @cached_property
    def keys(self) -> dict[str, int]:
        """The columns, in order, by distinct names."""
        keys: dict[str, int] = {}
        for column, name in enumerate(self.names or [""] * self.width):
            while not name or name in keys:
                name = f"{name} column {column + 1}".lstrip()
            keys[name] = column
        return keys

    def at(self, keys: Sequence[str]) -> list[int]:
        """The columns that a schema names."""
        if absent := [key for key in keys if key not in self.keys]:
            cause = f"The table lacks the column {some(absent)} of its schema, and has {some(self.keys, 10)}."
            raise self.source.error(cause, "Give a table with the same columns as before.", "header")
        return [self.keys[key] for key in keys]

    def is_added(self, column: int) -> bool:
        return self.title(column) in self.added

    @cached_property
    def memo(self) -> dict[Any, Any]:
        return {}

    def title(self, column: int) -> str:
        """A column, as a flag names it."""
        return (self.names and self.names[column]) or str(column + 1)

    def name(self, column: int) -> str:
        """A column, for a message."""
        return repr(self.names[column]) if self.names and self.names[column] else str(column + 1)

    def place(self, row: int, column: int | None = None) -> str:
        file = "" if self.files is None else f"{self.files[row]}, "
        return f"{file}{self.unit} {self.lines[row]}" + ("" if column is None else f", column {self.name(column)}")

    def error(self, cause: str, fix: str, row: int, column: int | None = None) -> UserError:
        return self.source.error(cause, fix, self.place(row, column))

    def cell(self, row: int, column: int) -> str:
        value = self.columns[column][int(row)].as_py()
        return "" if value is None else str(value).strip()

    def head(self, count: int, start: int = 0) -> list[list[str]]:
        """Some rows as text."""
        columns = [column.slice(start, count).to_pylist() for column in self.columns]
        return [["" if cell is None else str(cell).strip() for cell in row] for row in zip(*columns, strict=True)]

    def rows(self, which: slice | np.ndarray) -> "Table":
        """The table of these rows."""
        index = which if isinstance(which, slice) else pa.array(which)
        columns = [column[index] if isinstance(which, slice) else column.take(index) for column in self.columns]
        files = None if self.files is None else self.files[which]
        return replace(self, columns=columns, lines=self.lines[which], files=files)

    def without(self, rows: np.ndarray | Sequence[int]) -> "Table":
        return self.rows(np.delete(np.arange(len(self)), rows)) if len(rows) else self

    def select(self, columns: Sequence[int]) -> "Table":
        names = self.names and [self.names[column] for column in columns]
        return replace(self, columns=[self.columns[column] for column in columns], names=names)

    def matching(self, name: str) -> list[int]:
        """The columns of a name, in the first spelling that has any; or else the column of that number from 1."""
        names, name = self.names or [], clean_id(name)
        for spelling in (str, str.casefold, word):
            if found := [i for i, other in enumerate(names) if spelling(other) == spelling(name)]:
                return found
        return [int(name) - 1] if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= self.width else []

    def find(self, name: str, flag: str) -> int:
        """The one column that a flag names."""
        if len(found := self.matching(name)) == 1:
            return found[0]
        choice = f"one of {some(self.names, 20)}" if self.names else f"a column's number, from 1 to {self.width}"
        raise self.source.error(f"No single column is named {name!r}.", f"Set --data.{flag} to {choice}.", "header")

    def find_all(self, names: Sequence[str] | str | None, flag: str) -> list[int]:
        """The columns that a flag lists."""
        return [self.find(name, flag) for name in listed(names, self.names or [])]

    def named(self, pattern: re.Pattern[str] | str, among: Sequence[int] | None = None) -> list[int]:
        """The columns whose simplified names match."""
        return [column for column in _matching(pattern, tuple(self.words)) if among is None or column in among]

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A code for each row, and the distinct cells as text in the order they appear."""
        cells = self.columns[column]
        values = pc.unique(cells)
        codes = pc.index_in(cells, value_set=values).to_numpy()
        return codes, ["" if value is None or value != value else str(value) for value in values.to_pylist()]

    def labels(self, column: int, what: str | None = None) -> tuple[np.ndarray, list[str]]:
        """As `distinct`, for ids. If `what` they name is given, none may be blank."""
        if column not in self.memo:
            codes, texts = self.distinct(column)
            merged, found = pd.factorize(np.array([clean_id(text) for text in texts], dtype=object))
            self.memo[column] = merged.astype(np.int32)[codes], list(found)
        codes, names = self.memo[column]
        if what and "" in names:
            row = int(np.argmax(codes == names.index("")))
            fix = "Fill it in, or delete the row. If it means the same as above, set --data.fill_down true."
            raise self.error(f"The {what} is blank.", fix, row, column)
        return codes, names


def remembered(stage: Stage) -> Stage:
    """Keep a stage's last result with its table. `infer` has to try each stage, and `read` then does not repeat it."""

    @wraps(stage)
    def run(table: Any, *parts: Any) -> Any:
        if stage not in table.memo or table.memo[stage][0] != parts:
            table.memo[stage] = parts, stage(table, *parts)
        return table.memo[stage][1]

    return cast(Stage, run)


def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes from 0 for the distinct pairs of two codes."""
    joined, size = first.astype(np.int64) * count(second) + second, count(first) * count(second)
    if size > 4 * len(joined):
        return pd.factorize(joined)[0]
    present = np.zeros(size, bool)  # where most pairs occur, a look-up table is several times faster than hashing
    present[joined] = True
    return joined if present.all() else (np.cumsum(present) - 1)[joined]


def count(codes: np.ndarray) -> int:
    """How many distinct codes there are."""
    return int(codes.max()) + 1


@lru_cache(maxsize=256)
def _matching(pattern: re.Pattern[str] | str, words: tuple[str, ...]) -> tuple[int, ...]:
    matches = re.compile(pattern).fullmatch
    return tuple(column for column, name in enumerate(words) if matches(name))


def is_text(column: pa.ChunkedArray) -> bool:
    return column.type.id in _TEXT


def text_columns(rows: Sequence[Sequence[str | None]], width: int) -> list[pa.ChunkedArray]:
    """Rows of any length as `width` columns."""
    return [
        pa.chunked_array([[row[i] or None if i < len(row) else None for row in rows]], pa.string())
        for i in range(width)
    ]


def from_frame(source: Source, frame: pd.DataFrame) -> Table:
    """A DataFrame's columns, after its index unless that only counts the rows."""
    if isinstance(frame.columns, pd.MultiIndex):
        fix = "Make it a long table, with `frame.stack(level)` for the level of node ids."
        raise source.error("The columns have several levels.", fix, "header")
    index = frame.index
    counting = index.name is None and index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))
    levels = [] if counting else [index.get_level_values(level).to_series() for level in range(index.nlevels)]
    names = [
        "" if name is None else clean_id(name) for name in (*(level.name for level in levels), *frame.columns.tolist())
    ]
    names = ["" if name.startswith("Unnamed: ") and name[9:].isdecimal() else name for name in names]
    return Table(source, [*map(_to_arrow, levels), *_frame_columns(frame)], np.arange(1, len(frame) + 1), names)


def _frame_columns(frame: pd.DataFrame) -> list[pa.ChunkedArray]:
    """Columns of one plain numeric type are converted together, since taking each from pandas is slow."""
    groups: dict[object, list[int]] = {}
    for position, dtype in enumerate(frame.dtypes):
        groups.setdefault(dtype, []).append(position)
    columns: dict[int, pa.ChunkedArray] = {}
    rows = len(frame)
    cells = frame.to_numpy(object) if rows <= _FEW_ROWS else None
    for dtype, group in groups.items():
        if isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype != np.float16 and rows:
            block = frame.iloc[:, group].to_numpy() if cells is None else cells[:, group].astype(dtype)
            flat = pa.chunked_array([pa.array(block.ravel("F"), from_pandas=True)])
            columns |= {position: flat.slice(i * rows, rows) for i, position in enumerate(group)}
        else:
            columns |= {position: _to_arrow(frame.iloc[:, position]) for position in group}
    return [columns[position] for position in range(frame.shape[1])]


def _to_arrow(cells: pd.Series) -> pa.ChunkedArray:
    if isinstance(cells.dtype, pd.CategoricalDtype | pd.SparseDtype):
        cells = pd.Series(np.asarray(cells))
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if cells.dtype.kind == "m":
        cells = cells.dt.total_seconds()
    if cells.dtype.kind in "fiubM":
        column = pa.array(cells.astype(np.float32) if cells.dtype == np.float16 else cells, from_pandas=True)
    elif isinstance(cells.dtype, pd.StringDtype):
        column = pa.array(cells, from_pandas=True)
    else:
        texts = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells]
        column = pa.array(texts, pa.string(), mask=cells.isna().to_numpy())
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])

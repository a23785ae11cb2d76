"""Read a file, a folder or a DataFrame of readings: open it, `infer` its schema, and `read` it by that."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.numbers import holds_numbers, read_numbers
from datamodules.readers.ids import match_ids, positions
from datamodules.readers.infer.schema import infer
from datamodules.readers.opening.files import Given, has_libcity_links, open_source
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.arrays import Arrays
from datamodules.readers.read.series import Placed, place_rows, read
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.readers.tables.find import read_contents
from datamodules.readers.tables.folder import read_folder
from datamodules.readers.tables.selection import choose_rows
from datamodules.readers.tables.series_header import find_header
from datamodules.schema import Schema
from datamodules.series import Series


@dataclass(frozen=True, eq=False)
class SeriesFile:
    """A series with its schema, the file's cells unless it holds arrays, and whether it holds the graph too."""

    series: Series
    schema: Schema
    table: Table | None
    has_links: bool
    _placed: Placed

    @property
    def columns(self) -> list[str]:
        return list(self.schema.layout.roles)

    def column(self, name: str) -> np.ndarray:
        """A column that is no reading, on the series' grid: float64 with NaN, or text with None.

        The shape is `[time, node]`, or `[time, 1]` in a wide table. Of several rows for one cell, the last counts.
        """
        if self.table is None:
            raise UserError(f"The series has no column {name!r}: it is not a table.", "Give the values in a table.")
        column, missing = self.table.find(name, "values"), self.schema.layout.na_values
        if holds_numbers(self.table, column, missing):
            return self.on_grid(read_numbers(self.table, [column], missing)[:, 0])
        codes, labels = self.table.labels(column)
        return self.on_grid(np.array([label or None for label in labels], object)[codes])

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A value for each of the table's rows, laid out as `column` does it."""
        (_, rows, step_of), blank = self._placed, None if values.dtype == object else np.nan
        found = np.full((len(self.series), 1 if rows.node_of is None else len(rows.nodes)), blank, values.dtype)
        known = ~pd.isna(values := values[rows.file_rows])
        found[step_of[known], 0 if rows.node_of is None else rows.node_of[known]] = values[known]
        return found if rows.node_of is None else found[:, match_ids(self.series.nodes, rows.nodes)]


def read_series(
    source: Given, options: SeriesOptions | None = None, regular: bool = True, stored: Schema | None = None
) -> Series:
    """Readings on a regular time grid, with nodes in the file's order, and notes and warnings on how it was read.

    With `regular=False` the rows are sorted and keep their own times, however uneven. `stored` is the schema of
    training.
    """
    return read_series_file(source, options, regular, stored).series


def read_series_file(
    source: Given,
    options: SeriesOptions | None = None,
    regular: bool = True,
    stored: Schema | None = None,
    covariates: Collection[str] = (),
) -> SeriesFile:
    """As `read_series`, with the rest of the file. A table of `covariates` alone has a 1 wherever it has a row."""
    options = options or SeriesOptions()
    opened = open_source(source, options, "key")
    table = open_table(opened, options, stored)
    schema = infer(table, options, stored, regular, covariates)
    series, placed = read(table, schema), place_rows(table, schema.layout, schema.grid)
    table.memo.clear()  # its rows refer back to the table, and would wait for the garbage collector
    has_links = has_libcity_links(opened) or (opened.kind == "json" and isinstance(table, Arrays))
    return SeriesFile(series, schema, table if isinstance(table, Table) else None, has_links, placed)


def open_table(source: Source, options: SeriesOptions, stored: Schema | None = None) -> Table | Arrays:
    """A source's arrays; or its cells below their header, in the rows that `where` chooses."""
    if source.kind == "folder":
        return choose_rows(read_folder(source, options), options)
    plain = stored is not None and set(stored.nodes) == set(positions(len(stored.nodes)))  # it had no format of its own
    if not isinstance(contents := read_contents(source, plain=plain), Table):
        return Arrays.of(source, contents)
    return choose_rows(find_header(contents, options, stored), options)

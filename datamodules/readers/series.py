"""Read a file, a folder or a DataFrame of readings, by the steps that have a folder each beside this file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.readers.cells.numbers import holds_numbers, read_numbers
from datamodules.readers.ids import listed, match_ids, positions
from datamodules.readers.opening.files import Given, has_libcity_links, open_source
from datamodules.readers.opening.json_text import read_json
from datamodules.readers.opening.temporal_json import is_temporal_dataset, temporal_readings
from datamodules.readers.options import SeriesOptions, Trained
from datamodules.readers.reshape.arrays import array_readings
from datamodules.readers.reshape.tables import table_readings
from datamodules.readers.roles.assign import assign_roles
from datamodules.readers.roles.outages import remove_outages
from datamodules.readers.roles.totals import without_totals
from datamodules.readers.roles.verdicts import Role, Roles, Verdict
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.readers.tables.find import find_arrays, read_table
from datamodules.readers.tables.folder import read_folder
from datamodules.readers.tables.selection import choose_rows
from datamodules.readers.tables.series_header import find_header
from datamodules.readers.timegrid.fill import Cells, to_series
from datamodules.series import Series


@dataclass(frozen=True, eq=False)
class SeriesFile:
    """A series, and what else its file holds.

    Attributes:
        has_links: Whether the file holds the graph too.
    """

    series: Series
    has_links: bool = False
    _roles: Roles | None = None
    _cells: Cells | None = None

    @property
    def columns(self) -> dict[str, Verdict]:
        """The role of each column of a table, and how sure it is."""
        roles = self._roles
        return {roles.table.title(i): verdict for i, verdict in sorted(roles.verdicts.items())} if roles else {}

    @property
    def table(self) -> Table | None:
        """The file's cells, unless it holds arrays."""
        return self._roles.table if self._roles else None

    def column(self, name: str) -> np.ndarray:
        """A column that is no reading, on the series' grid: float64 with NaN, or text with None.

        The shape is `[time, node]`, or `[time, 1]` in a wide table. Of several rows for one cell, the last counts.
        """
        if self._roles is None or self._cells is None:
            raise UserError(f"The series has no column {name!r}: it is not a table.", "Give the values in a table.")
        table = self._roles.table
        column = table.find(name, "values")
        if holds_numbers(table, column, self._roles.missing):
            return self.on_grid(read_numbers(table, [column], self._roles.missing)[:, 0])
        codes, labels = table.labels(column)
        return self.on_grid(np.array([label or None for label in labels], object)[codes])

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A value for each of the table's rows, laid out as `column` does it."""
        assert self._cells is not None
        cells, blank = self._cells, None if values.dtype == object else np.nan
        found = np.full((len(self.series), 1 if cells.node_of is None else len(cells.nodes)), blank, values.dtype)
        known = ~pd.isna(values[cells.rows])
        found[cells.steps[known], 0 if cells.node_of is None else cells.node_of[known]] = values[cells.rows][known]
        return found if cells.node_of is None else found[:, match_ids(self.series.nodes, cells.nodes)]


def read_series(
    source: Given,
    options: SeriesOptions | None = None,
    regular: bool = True,
    trained: Trained | None = None,
) -> Series:
    """Readings on a regular time grid, with nodes in the file's order, and notes and warnings on how it was read.

    With `regular=False` the rows are sorted and keep their own times, however uneven.
    """
    return read_series_file(source, options, regular, trained).series


def read_series_file(
    source: Given,
    options: SeriesOptions | None = None,
    regular: bool = True,
    trained: Trained | None = None,
    fixed: Mapping[str, Role] | None = None,
) -> SeriesFile:
    """As `read_series`, with the rest of the file. `fixed` gives columns their roles by name.

    A table whose columns are all fixed as covariates has one channel, which is 1 wherever it has a row.
    """
    options = options or SeriesOptions()
    opened = open_source(source, options, options.key, "key")
    document = read_json(opened) if opened.kind == "json" else None
    temporal = is_temporal_dataset(document)
    has_links = temporal or has_libcity_links(opened)
    arrays = temporal_readings(opened, document) if temporal else find_arrays(opened, options.key, "key")  # type: ignore[arg-type]
    roles = None
    if arrays is not None:
        if options.where or options.events:
            raise opened.error("This file holds arrays, not rows.", "Leave out --data.where and --data.events.")
        readings = array_readings(opened, arrays, options)
    else:
        if opened.kind == "folder":
            table = read_folder(opened, options)
        else:  # a model with numbered nodes was trained on a plain table
            plain = trained is not None and set(trained.nodes) == set(positions(len(trained.nodes)))
            table = find_header(read_table(opened, options.key, "key", document, plain), options)
        roles = assign_roles(choose_rows(table, options), options, trained, fixed)
        readings = table_readings(roles)
    series, cells = to_series(opened, readings, options, regular, trained)
    series = _without_ignored(opened, series, roles, options)
    if not options.events:
        series = replace(series, values=remove_outages(opened, series.values, options))
    if roles is not None and not options.events:
        series = without_totals(series, roles, trained)
    series = replace(series, notes=tuple(opened.notes), warnings=tuple(opened.warnings))
    return SeriesFile(series, has_links, roles, cells)


def _without_ignored(source: Source, series: Series, roles: Roles | None, options: SeriesOptions) -> Series:
    """`keep` and `ignore` may name nodes and channels as well as columns. A trained model's files may lack them."""
    columns = [] if roles is None else roles.table.names or []
    known = {*columns, *series.nodes, *series.channels} if options.keep or options.ignore else set()
    for option in ("keep", "ignore"):
        names = [name for name in listed(getattr(options, option), known) if name not in known]
        if absent := [name for name in names if not (roles and (roles.trained_nodes or roles.table.matching(name)))]:
            fix = f"Set --data.{option} to some of {some(dict.fromkeys([*columns, *series.nodes]), 20)}."
            raise source.error(f"No column or node is named {some(absent)}.", fix)
    if not (ignored := set(listed(options.ignore, known))):
        return series
    nodes, channels = (
        [i for i, name in enumerate(names) if name not in ignored] for names in (series.nodes, series.channels)
    )
    if not nodes or not channels:
        raise source.error("Nothing is left to read.", "Check --data.ignore.")
    return series.select_nodes(np.array(nodes)).select_channels(np.array(channels))

"""The table in a source of any kind."""

from typing import Any

import pandas as pd

from datamodules.readers.cells.times import holds_dates
from datamodules.readers.names import TIME
from datamodules.readers.opening.arrays import ARRAY_KINDS, read_arrays
from datamodules.readers.opening.encoding import read_utf8
from datamodules.readers.opening.json_text import is_geojson, read_json
from datamodules.readers.opening.temporal_json import is_temporal_dataset, temporal_links, temporal_readings
from datamodules.readers.source import Source
from datamodules.readers.table import Table, from_frame
from datamodules.readers.tables.delimited import read_delimited
from datamodules.readers.tables.fixed_formats import is_ghcn, is_tntp, read_ghcn, read_tntp
from datamodules.readers.tables.header import drop_blanks
from datamodules.readers.tables.netcdf import read_netcdf
from datamodules.readers.tables.parquet import read_parquet
from datamodules.readers.tables.records import read_records
from datamodules.readers.tables.workbook import read_workbook


def read_contents(source: Source, document: Any = None, plain: bool = False) -> Table | dict[str, Any]:
    """A source's arrays by name, or its cells without blank rows and columns. Text and sheets have no header yet.

    Args:
        source: The file.
        document: A JSON file's contents, if they have been parsed already.
        plain: Split any text at its separators, whatever format it is.
    """
    if source.kind == "json" and is_temporal_dataset(document := read_json(source) if document is None else document):
        return (temporal_links if source.option == "edge_key" else temporal_readings)(source, document)
    if source.kind in ARRAY_KINDS and (arrays := read_arrays(source)) is not None:
        if not any(isinstance(item, pd.DataFrame) for item in arrays.values()):
            return arrays
        source.kind, source.content = "frame", arrays[source.choose(list(arrays), source.key, "key")]
    table = _cells(source, document, plain)
    if not len(table) or not table.width:
        raise source.error("The table is empty.", "Export the data again.")
    return table


def read_table(source: Source) -> Table:
    """As `read_contents`, where arrays will not do."""
    if not isinstance(table := read_contents(source), Table):
        raise source.error("This file holds arrays, not a table.", "Give a table, such as a CSV or Parquet file.")
    return table


def _cells(source: Source, document: Any, plain: bool) -> Table:
    if source.kind == "folder":
        fix = "Give the path of one of them."
        raise source.error(f"There are {len(source.content):,} files here, and this must be one file.", fix)
    if source.kind == "text":
        return _read_text(source, plain)
    if source.kind == "xlsx":
        return drop_blanks(read_workbook(source))
    if source.kind == "netcdf":
        return from_frame(source, read_netcdf(source))
    if source.kind != "json":
        return from_frame(source, source.content if source.kind == "frame" else read_parquet(source))
    table = read_records(source, document, source.key)
    if is_geojson(document) and not (table.named(TIME) or any(holds_dates(table, i) for i in range(table.width))):
        raise source.error("This is GeoJSON, with shapes and no times.", "Give it as --data.edges.")
    return table if table.names else drop_blanks(table)


def _read_text(source: Source, plain: bool) -> Table:
    data = read_utf8(source)
    if is_tntp(data):
        return read_tntp(source, data)
    return read_ghcn(source, data) if is_ghcn(data) and not plain else drop_blanks(read_delimited(source, data))

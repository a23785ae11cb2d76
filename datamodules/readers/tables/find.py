"""The table in a source of any kind."""

import numpy as np
import pandas as pd

from datamodules.readers.cells.times import holds_dates
from datamodules.readers.names import TIME
from datamodules.readers.opening.arrays import ARRAY_KINDS, read_arrays
from datamodules.readers.opening.encoding import read_utf8
from datamodules.readers.opening.json_text import is_geojson, read_json
from datamodules.readers.source import Source
from datamodules.readers.table import Table, from_frame
from datamodules.readers.tables.delimited import read_delimited
from datamodules.readers.tables.fixed_formats import is_ghcn, is_tntp, read_ghcn, read_tntp
from datamodules.readers.tables.header import drop_blanks
from datamodules.readers.tables.netcdf import read_netcdf
from datamodules.readers.tables.parquet import read_parquet
from datamodules.readers.tables.records import read_records
from datamodules.readers.tables.workbook import read_workbook


def find_arrays(source: Source, key: str | None, option: str | None) -> dict[str, np.ndarray] | None:
    """The source's arrays, or None if it holds a table. An HDF5 file of frames becomes the chosen frame."""
    if source.kind not in ARRAY_KINDS:
        return None
    arrays = read_arrays(source)
    if source.kind == "netcdf":  # which is HDF5 inside
        return None
    if not any(isinstance(item, pd.DataFrame) for item in arrays.values()):
        return arrays
    source.kind, source.content = "frame", arrays[source.choose(list(arrays), key, "key", option)]
    return None


def read_table(
    source: Source, key: str | None, option: str | None, document: object = None, plain: bool = False
) -> Table:
    """A source's cells without blank rows and columns. Text files and sheets have no header yet.

    Args:
        source: The file.
        key: The sheet or list to read.
        option: The name of the flag that gives `key`.
        document: A JSON file's contents, if they have been parsed already.
        plain: Split any text at its separators, whatever format it is.
    """
    if source.kind == "folder":
        fix = "Give the path of one of them."
        raise source.error(f"There are {len(source.content):,} files here, and this must be one file.", fix)
    if find_arrays(source, key, option) is not None:
        raise source.error("This file holds arrays, not a table.", "Give a table, such as a CSV or Parquet file.")
    if source.kind == "text":
        table = _read_text(source, plain)
    elif source.kind == "json":
        document = read_json(source) if document is None else document
        table = read_records(source, document, key, option)
        table = table if table.names else drop_blanks(table)
        timed = table.named(TIME) or any(holds_dates(table, column) for column in range(table.width))
        if is_geojson(document) and not timed:
            raise source.error("This is GeoJSON, with shapes and no times.", "Give it as --data.edges.")
    elif source.kind == "xlsx":
        table = drop_blanks(read_workbook(source, key, option))
    elif source.kind == "netcdf":
        table = from_frame(source, read_netcdf(source, key, option))
    else:
        table = from_frame(source, source.content if source.kind == "frame" else read_parquet(source))
    if not len(table) or not table.width:
        raise source.error("The table is empty.", "Export the data again.")
    return table


def _read_text(source: Source, plain: bool) -> Table:
    data = read_utf8(source)
    if is_tntp(data):
        return read_tntp(source, data)
    return read_ghcn(source, data) if is_ghcn(data) and not plain else drop_blanks(read_delimited(source, data))

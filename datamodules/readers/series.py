"""Read a file or DataFrame of readings."""

from pathlib import Path

import pandas as pd

from datamodules.readers.layouts import table_readings
from datamodules.readers.opening.arrays import ARRAY_KINDS, read_arrays
from datamodules.readers.options import SeriesOptions, Trained
from datamodules.readers.reshape.arrays import array_readings
from datamodules.readers.source import Source, open_source
from datamodules.readers.tables.header import read_table
from datamodules.readers.tables.series_header import find_header
from datamodules.readers.timegrid.fill import Readings, to_series
from datamodules.series import Series


def read_series(
    source: str | Path | pd.DataFrame,
    options: SeriesOptions | None = None,
    regular: bool = True,
    trained: Trained | None = None,
) -> Series:
    """Readings on a regular time grid, with nodes in the file's order and notes on how it was interpreted.

    With `regular=False` the rows are sorted and keep their own times, however uneven.
    """
    options = options or SeriesOptions()
    opened = open_source(source, options, options.key, "key")
    return to_series(opened, _readings(opened, options), options, regular)


def _readings(source: Source, options: SeriesOptions) -> Readings:
    if source.kind in ARRAY_KINDS:
        arrays = read_arrays(source)
        if not any(isinstance(item, pd.DataFrame) for item in arrays.values()):
            return array_readings(source, arrays, options)
        source.kind, source.content = "frame", arrays[source.choose(list(arrays), options.key, "key", "key")]
    return table_readings(find_header(read_table(source, options.key, "key"), options), options)

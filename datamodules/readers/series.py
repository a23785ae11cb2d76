"""Read a table of readings."""

from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.readers.options import SeriesOptions
from datamodules.series import Series


def read_series(source: str | Path | pd.DataFrame, options: SeriesOptions | None = None, regular: bool = True) -> Series:
    """Read readings from a file or a DataFrame."""
    options = options or SeriesOptions()
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if isinstance(source.index, pd.DatetimeIndex) else source
    else:
        frame = pd.read_csv(source, header=None if Path(source).suffix == ".txt" else 0)
    if options.start:
        frame = frame.set_axis(pd.date_range(options.start, periods=len(frame), freq=options.frequency))
    else:
        frame = frame.iloc[:, 1:].set_axis(pd.DatetimeIndex(frame.iloc[:, 0])).sort_index()
    step = pd.Timedelta(options.frequency) if options.frequency else frame.index.to_series().diff().min()
    frequency = next(f"{step // pd.Timedelta(1, u)}{u}" for u in ("D", "h", "min", "s") if not step % pd.Timedelta(1, u))
    if regular:
        frame = frame.asfreq(frequency)
    values = np.ascontiguousarray(frame.to_numpy(np.float32)[..., None])
    return Series(values, frame.index, frequency, tuple(map(str, frame.columns)))

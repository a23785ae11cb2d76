"""Forecast files, written batch by batch."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from callbacks.evaluation.plots import bands, draw_window, telling_nodes
from callbacks.output.forecast_table import COLUMNS, ForecastSink, forecast_tables, steps_wanted
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.machine.export import as_text
from datamodules.machine.outputs import begins_with, require_kind
from datamodules.machine.storage import atomic, writing
from datamodules.windows.gather import Windows
from models.core.forecast import Forecast

_SIGNED = "Shiftcast forecast plot"  # in the metadata, by which a later command knows the file


class ForecastWriter(ForecastSink):
    """Streams `predict`'s forecasts to CSV or Parquet. The file appears only once it is whole.

    Args:
        path: A .csv or .parquet file; None for the picture alone.
        plot: A .png, .svg or .pdf file for a picture of the latest forecast.
        overwrite: Also replace files that hold no earlier forecast or picture of one.
    """

    def __init__(self, path: str | Path | None, plot: str | Path | None = None, overwrite: bool = False) -> None:
        self.path, self.plot = (Path(file) if file else None for file in (path, plot))
        if self.path is not None and self.path.suffix.lower() not in (".csv", ".parquet"):
            raise UserError("forecasts are written as CSV or Parquet", "end --output in .csv or .parquet", file=path)
        if self.plot is not None and self.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise UserError("this is no picture format", "end --plot in .png, .svg or .pdf", file=plot)
        if self.path is not None and not overwrite:
            require_kind(self.path, "forecast", begins_with(*COLUMNS), "--output")
        if self.plot is not None and not overwrite:
            require_kind(
                self.plot, "picture of a forecast", lambda file: _SIGNED.encode() in file.read_bytes(), "--plot"
            )
        self.rows = 0
        self._open = ExitStack()

    def begin(self, windows: Windows) -> None:
        super().begin(windows)
        self.rows = 0
        self._latest: tuple[Batch, torch.Tensor] | None = None

    def add(self, forecast: Forecast, batch: Batch) -> None:
        if self.path is not None:
            text: Any = as_text if self.path.suffix.lower() == ".csv" else str
            with writing(self.path):
                for table in forecast_tables(forecast, batch, self.windows, text):
                    self._append(self.path, table)
        window, steps = batch.select(slice(-1, None)).to(torch.device("cpu")), steps_wanted(self.windows)
        shortened = {name: getattr(window, name)[:, :steps] for name in ("query_times", "target", "target_mask")}
        self._latest = replace(window, **shortened), bands(forecast)[-1, :steps].cpu()

    def finish(self) -> None:
        self._open.close()
        if self._latest is not None and self.plot is not None:
            window, forecast = self._latest
            figure = draw_window(window, forecast, telling_nodes(window.history, 4), self.windows.channels)
            with atomic(self.plot) as scratch:
                figure.savefig(scratch, metadata={"Creator": _SIGNED})

    def abandon(self, error: BaseException) -> None:
        self._open.__exit__(type(error), error, error.__traceback__)

    def _append(self, path: Path, table: pd.DataFrame) -> None:
        first = self.rows == 0
        scratch = self._open.enter_context(atomic(path)) if first else path
        if path.suffix.lower() == ".csv":
            if first:
                self._file: Any = self._open.enter_context(scratch.open("w", encoding="utf-8", newline=""))
            for name in ("origin", "time"):
                table[name] = _spelled(table[name])
            for name in table.select_dtypes("float32"):  # 2000008064 would be spelled 2.000008e+09
                table[name] = table[name].astype("float64") if table[name].abs().max() >= 2**24 else table[name]
            table.to_csv(self._file, header=first, index=False)
        else:
            import pyarrow
            from pyarrow.parquet import ParquetWriter

            block = pyarrow.Table.from_pandas(table, preserve_index=False)
            if first:
                self._file = self._open.enter_context(ParquetWriter(scratch, block.schema))
            self._file.write_table(block)
        self.rows += len(table)


def _spelled(times: pd.Series) -> np.ndarray:
    """Times spelled one way in every batch: pandas would drop the clock from a batch of midnights."""
    codes, distinct = pd.factorize(times)
    if not isinstance(distinct, pd.DatetimeIndex):
        return np.round(distinct.to_numpy(), 9)[codes]
    return np.array([str(time) for time in distinct], dtype=object)[codes]

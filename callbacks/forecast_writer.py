"""Forecast files, written batch by batch."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer

from callbacks.plots import bands, draw_window, telling_nodes
from datamodules.batch import Batch
from datamodules.errors import UserError
from datamodules.export import as_text
from datamodules.latest import WANTED
from datamodules.storage import atomic, writing
from models.core.forecast import Forecast


class ForecastWriter(Callback):
    """Streams `predict`'s forecasts to CSV or Parquet. The file appears only once it is whole.

    Args:
        path: A .csv or .parquet file.
        plot: A .png, .svg or .pdf file for a picture of the latest forecast.
    """

    def __init__(self, path: Path, plot: Path | None = None) -> None:
        if path.suffix.lower() not in (".csv", ".parquet"):
            raise UserError("forecasts are written as CSV or Parquet", "end --output in .csv or .parquet", file=path)
        if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise UserError("this is no picture format", "end --plot in .png, .svg or .pdf", file=plot)
        self.path, self.plot, self.rows = path, plot, 0
        self._open = ExitStack()

    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.rows = 0
        self._windows = trainer.predict_dataloaders.windows  # type: ignore[union-attr]

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if trainer.is_global_zero and (wanted := batch.domains[WANTED]).any():
            batch, outputs = batch.select(wanted), outputs.select(wanted)
            with writing(self.path):
                self._append(self._table(batch, outputs))
            self._latest = batch.select(slice(-1, None)).to(torch.device("cpu")), bands(outputs)[-1].cpu()

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._open.close()
        if trainer.is_global_zero and self.plot is not None:
            window, forecast = self._latest
            with atomic(self.plot) as scratch:
                draw_window(window, forecast, telling_nodes(window, 4), self._windows.channels).savefig(scratch)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._open.__exit__(type(exception), exception, exception.__traceback__)

    def _table(self, batch: Batch, forecast: Forecast) -> pd.DataFrame:
        window, step, node, channel = np.indices(forecast.point.shape).reshape(4, -1)
        origins, ahead = batch.origin.cpu().numpy(), self._windows.query_times.double().numpy()
        whole = np.floor(ahead).astype(int)
        times = batch.times[(origins[:, None] + whole).ravel()]
        if not isinstance(frequency := self._windows.frequency, str):  # the next row may start another trajectory
            times = pd.Index((batch.times.to_numpy()[origins, None] + frequency * ahead).ravel().round(9))
        elif (ahead != whole).any():
            following = batch.times[(origins[:, None] + np.ceil(ahead).astype(int)).ravel()]
            times = times + ((following - times) * np.tile(ahead - whole, len(origins))).round("ms")
        text = as_text if self.path.suffix.lower() == ".csv" else str
        columns = {
            "origin": batch.times[origins][window],
            "time": times[window * len(ahead) + step],
            "node": np.array([text(name) for name in batch.nodes], dtype=object)[node],
            "channel": np.array([text(name) for name in self._windows.channels], dtype=object)[channel],
            "step": (whole if (ahead == whole).all() else ahead.round(6))[step],
            "forecast": forecast.point.cpu().numpy().ravel(),
        }
        if forecast.quantiles is not None:
            values = forecast.quantiles.cpu().numpy().reshape(-1, len(forecast.levels))
            columns |= {f"q{level:g}": values[:, i] for i, level in enumerate(forecast.levels)}
        if (runs := self._windows.trajectories) is not None:
            names = np.array([text(name) for name in runs.names], dtype=object)
            columns["trajectory"] = names[np.searchsorted(runs.starts, origins, side="right") - 1][window]
        return pd.DataFrame(columns)

    def _append(self, table: pd.DataFrame) -> None:
        first = self.rows == 0
        scratch = self._open.enter_context(atomic(self.path)) if first else self.path
        if self.path.suffix.lower() == ".csv":
            if first:
                self._file: Any = self._open.enter_context(scratch.open("w", encoding="utf-8", newline=""))
            for name in ("origin", "time"):
                table[name] = _spelled(table[name])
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

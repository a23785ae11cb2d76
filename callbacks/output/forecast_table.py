"""Forecasts as a table with a row for each origin, step, node and channel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer

from datamodules.batch import Batch
from datamodules.windows.gather import Windows
from datamodules.windows.latest import LatestWindows
from models.core.forecast import Forecast

COLUMNS = ("origin", "time", "node", "channel", "step", "forecast")  # any others follow these
_ROWS_AT_ONCE = 500_000


class ForecastSink(Callback):
    """Takes `predict`'s forecasts in time order, on rank 0: from a Trainer, or through `begin`, `add` and `finish`."""

    windows: Windows
    _passes: int | None = None  # how many have begun, while several are joined

    def begin(self, windows: Windows) -> None:
        self.windows = windows

    def begin_pass(self, windows: Windows) -> None:
        """Begin, or within `joined` go on with further windows of the same series."""
        if self._passes:
            self.windows = windows
        else:
            self.begin(windows)
        self._passes = None if self._passes is None else self._passes + 1

    def add(self, forecast: Forecast, batch: Batch) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Every forecast has been added."""

    def abandon(self, error: BaseException) -> None:
        """No more will come, because of an error."""

    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.begin_pass(trainer.predict_dataloaders.windows)  # type: ignore[union-attr]

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if trainer.is_global_zero:
            self.add(outputs, batch)

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._passes is None:
            self.finish()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.abandon(exception)


@contextmanager
def joined(sinks: Sequence[ForecastSink]) -> Iterator[None]:
    """Make one result of all the passes within the block."""
    for sink in sinks:
        sink._passes = 0
    try:
        yield
        for sink in sinks:
            sink.finish()
    except BaseException as error:
        for sink in sinks:
            sink.abandon(error)
        raise
    finally:
        for sink in sinks:
            sink._passes = None


class ForecastTable(ForecastSink):
    """Keeps `predict`'s forecasts in memory, for `table()`."""

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []

    def begin(self, windows: Windows) -> None:
        super().begin(windows)
        self._parts = []

    def add(self, forecast: Forecast, batch: Batch) -> None:
        self._parts += forecast_tables(forecast, batch, self.windows)

    def table(self) -> pd.DataFrame:
        """The columns origin, time, node, channel, step and forecast, then any quantiles."""
        return (
            self._parts[0] if len(self._parts) == 1 else pd.concat(self._parts or [pd.DataFrame()], ignore_index=True)
        )


def steps_wanted(windows: Windows) -> int | None:
    """How many steps of each forecast the user asked for, or None for all."""
    return windows.steps_wanted if isinstance(windows, LatestWindows) else None


def forecast_tables(
    forecast: Forecast, batch: Batch, windows: Windows, text: Callable[[str], object] = str
) -> Iterator[pd.DataFrame]:
    """One batch's forecasts or, where it has any, its paths, a few at a time."""
    if forecast.paths is None:
        yield forecast_table(forecast, batch, windows, text)
        return
    for window in (slice(each, each + 1) for each in range(len(batch))):
        one = forecast.select(window).first_steps(steps_wanted(windows))
        rows = forecast_table(one, batch.select(window), windows, text)
        rows = rows[[name for name in rows if name in (*COLUMNS, "sensor", "trajectory")]]
        paths, size = _column(one, "paths"), max(1, _ROWS_AT_ONCE // len(rows))
        for first in range(0, paths.shape[1], size):
            sample, row = np.indices(paths[:, first : first + size].T.shape, np.int32).reshape(2, -1)
            yield (
                rows.take(row).assign(forecast=paths[row, first + sample], sample=first + sample).reset_index(drop=True)
            )


def _column(forecast: Forecast, name: str) -> np.ndarray:
    """One of a forecast's tensors with a row for each of the table's. A group's is NaN where it lacks that."""
    values = getattr(forecast, name).cpu()
    if forecast.groups is None:
        return values.flatten(0, 3).numpy()
    if (own := getattr(forecast.groups, name)) is None:
        own = torch.full((*forecast.groups.point.shape, *values.shape[4:]), torch.nan)
    return torch.cat([values, own.cpu()], 2).flatten(2, 3)[:, :, _listed(forecast).ravel()].flatten(0, 2).numpy()


def _listed(forecast: Forecast) -> np.ndarray:
    """bool `[node and then group, channel]`: those that get rows. A rate has none for the groups."""
    listed, sums = np.ones(forecast.point.shape[2:], bool), forecast.groups and forecast.groups.sums
    return np.concatenate([listed, np.tile(sums.adds, (len(sums.names), 1))]) if sums else listed


def forecast_table(
    forecast: Forecast, batch: Batch, windows: Windows, text: Callable[[str], object] = str
) -> pd.DataFrame:
    """One batch's forecasts. `text` is applied to the names of nodes, channels and trajectories."""
    forecast, (node, channel) = forecast.first_steps(steps_wanted(windows)), _listed(forecast).nonzero()
    window, step, series = np.indices((*forecast.point.shape[:2], len(node))).reshape(3, -1)
    sums, node, channel = forecast.groups and forecast.groups.sums, node[series], channel[series]
    origins, ahead = batch.origin.cpu().numpy(), windows.query_times[: steps_wanted(windows)].double().numpy()
    whole = np.floor(ahead).astype(int)
    times = batch.times[(origins[:, None] + whole).ravel()]
    if not isinstance(frequency := windows.frequency, str):  # the next row may start another trajectory
        times = pd.Index((batch.times.to_numpy()[origins, None] + frequency * ahead).ravel().round(9))
    elif (ahead != whole).any():
        following = batch.times[(origins[:, None] + np.ceil(ahead).astype(int)).ravel()]
        times = times + ((following - times) * np.tile(ahead - whole, len(origins))).round("ms")
    columns = {
        "origin": batch.times.array[origins[window]],
        "time": times.array[window * len(ahead) + step],
        "node": _names((*batch.nodes, *sums.names) if sums else batch.nodes, text)[node],
        "channel": _names(windows.channels, text)[channel],
        "step": (whole if (ahead == whole).all() else ahead.round(6))[step],
        "forecast": _column(forecast, "point").copy(),
    }
    if forecast.quantiles is not None:
        values = _column(forecast, "quantiles")
        columns |= {f"q{level:g}": values[:, i].copy() for i, level in enumerate(forecast.levels)}
    if forecast.mean is not None:
        columns["mean"] = _column(forecast, "mean").copy()
    if forecast.exceed is not None:
        columns |= dict(zip(("p_exceed", "p_exceed_by"), _column(forecast, "exceed").T.round(4), strict=True))
    if forecast.unobserved is not None:
        columns["sensor"] = ~(_column(forecast, "unobserved") > 0)
    if (runs := windows.trajectories) is not None:
        columns["trajectory"] = _names(runs.names, text)[(np.searchsorted(runs.starts, origins, "right") - 1)[window]]
    return pd.DataFrame(columns, copy=False)


def _names(names: Sequence[str], text: Callable[[str], object]) -> Any:
    """As pandas holds them, so that each name is converted once and not in every row."""
    return pd.Index([text(name) for name in names]).array

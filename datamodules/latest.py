"""Windows for forecasting past the end of a series."""

import numpy as np

from datamodules.any_time import irregular_history, query_times
from datamodules.datamodule import NetworkDataModule, fallback_values
from datamodules.errors import UserError, some
from datamodules.info import DataInfo
from datamodules.origins import with_history
from datamodules.readings import fill_gaps, moments
from datamodules.windows import Windows

WANTED = "wanted"


def latest_windows(
    data: NetworkDataModule,
    info: DataInfo,
    backtest: bool = False,
    at: list[str] | None = None,
    irregular: bool = False,
    lead_in: int = 0,
) -> Windows:
    """The window that ends each trajectory or, for a backtest, every window.

    Args:
        data: The readings.
        info: What the model was trained on.
        backtest: Use every origin with a full history.
        at: The times to forecast, as distances from the origin, in place of each step of the horizon.
        irregular: Take the rows at their own times, rather than on a regular grid.
        lead_in: How many windows before the last to add, for callbacks that learn from recent errors.

    The windows whose forecasts are wanted form the domain `WANTED`.
    """
    if data.frequency is None and data.series is not None:
        data.frequency = str(info.frequency)
    series, graph = data.conform(*data.load(regular=not irregular))
    history, history_times = info.history, None
    if irregular:
        if backtest or series.run_start.any():
            raise UserError("an irregular history gives one forecast", "give one trajectory, and leave out --backtest")
        series, history_times = irregular_history(series, info, data)
        history = len(series)
    origins = with_history(series, history)
    ends = np.append(np.flatnonzero(np.diff(series.run_start)), len(series) - 1)
    if not np.isin(ends, origins).all():
        shortest = (ends - series.run_start[ends]).min() + 1
        raise UserError(
            f"has {shortest} steps of {series.frequency}, and the model needs {history}",
            f"give the last {history} steps at least",
            file=data.title,
        )
    silent = moments(series.values, data.missing).count.sum(1) == 0
    if silent.all():
        raise UserError("holds no reading", "check the file and --data.missing", file=data.title)
    default = fallback_values(series.nodes, info)
    readings = fill_gaps(series.values, data.missing, series.run_start, np.zeros(len(series), bool), default)
    wanted = origins[:: data.stride] if backtest else ends
    origins = origins[-1 - lead_in :] if len(wanted) == 1 and not backtest and at is None else wanted
    task = (series, readings, graph, origins, history, info.horizon)
    extras = [*data.needs.extras, *data.needs.evaluation_extras]
    windows = Windows(*task, domains={WANTED: wanted}, extras=extras, days_off=data.days_off)
    if silent.any():
        names = some(np.array(series.nodes)[silent])
        windows.warnings.append(f"There is no reading at all for {names}: their forecasts start from training means.")
    if history_times is not None:
        windows.history_times = history_times
    if at is not None:
        windows.query_times = query_times(at, info)
    return windows

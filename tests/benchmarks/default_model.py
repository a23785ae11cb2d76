"""The default model's fit and forecast of chicago-l against mlforecast with LightGBM, on one thread each.

It needs the rivals' environment. Name `mlforecast` or `Shiftcast` to run one side alone.
"""

import sys
import tempfile
import time

import holidays
import numpy as np
import pandas as pd
import torch
import yaml
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean
from mlforecast.target_transforms import Differences, GlobalSklearnTransformer
from sklearn.preprocessing import FunctionTransformer

import shiftcast
from datamodules.datasets.shifts.chicago import ChicagoL
from datamodules.machine.storage import data_root
from tests.benchmarks._common import ROOT, save_table

PRESET, WEEK = "shifts/chicago-l", 7
TASK = yaml.safe_load((ROOT / "configs" / f"{PRESET}.yaml").read_text())["data"]
HISTORY, HORIZON = TASK["history"], TASK["horizon"]
(SOURCE,), TARGETS = (TASK["split"]["init_args"][part] for part in ("source", "targets"))
HOLIDAYS = pd.DatetimeIndex(list(holidays.country_holidays(TASK["holidays"], years=range(2014, 2023))))
DAY = pd.Timedelta(days=1)


def holiday(dates):
    return dates.isin(HOLIDAYS)


def holiday_a_week_before(dates):
    return (dates - WEEK * DAY).isin(HOLIDAYS)


class Ours:
    def __init__(self, folder):
        self.folder = folder

    def fit(self, entries, **options):
        self.model = shiftcast.fit(config=PRESET, run_dir=self.folder, test_after_fit=False, overwrite=True, **options)

    def warm_up(self, entries):
        self.fit(entries, trainer={"max_steps": 1})

    def forecaster(self, entries):
        """Each call is a day's work: the next row, and its forecast."""
        live, days = self.model.start(entries[:-WEEK]), iter(entries.index[-WEEK:])
        return lambda: (live.update(entries.loc[[next(days)]]), live.forecast())

    def backtest(self, entries):
        return self.model.predict(entries, backtest=True).astype({"node": str})


class Theirs:
    """One recursive model for all stations, of the weekly change in log(1 + entries)."""

    def __init__(self, **lightgbm):
        self.model = MLForecast(
            {"forecast": LGBMRegressor(n_jobs=1, verbose=-1, random_state=0, **lightgbm)},
            freq="D",
            lags=[*range(1, WEEK + 1), *range(2 * WEEK, HISTORY + 1, WEEK)],
            lag_transforms={1: [RollingMean(WEEK), RollingMean(HISTORY)]},
            date_features=["dayofweek", "dayofyear", holiday, holiday_a_week_before],
            target_transforms=[GlobalSklearnTransformer(FunctionTransformer(np.log1p, np.expm1)), Differences([WEEK])],
        )

    @staticmethod
    def long(entries):
        return (
            entries.rename_axis("ds")
            .melt(var_name="unique_id", value_name="y", ignore_index=False)
            .dropna()
            .reset_index()
        )

    def fit(self, entries):
        self.model.fit(self.long(entries[str(SOURCE[0]) : str(SOURCE[1])]))

    def warm_up(self, entries):
        self.fit(entries[:100])

    def forecaster(self, entries):
        latest = self.long(entries[-HISTORY - WEEK :])  # all that its features read
        return lambda: self.model.predict(HORIZON, new_df=latest)

    def backtest(self, entries):
        """Each station's history at each origin is passed as a series of its own, so that one call forecasts all."""
        origins = np.flatnonzero(entries.index >= str(SOURCE[1]))[:-HORIZON]
        series, back = np.mgrid[: len(origins) * entries.shape[1], 1 - HISTORY - WEEK : 1].reshape(2, -1)
        origin, node = np.divmod(series, entries.shape[1])
        steps = origins[origin] + back
        histories = pd.DataFrame({"unique_id": series, "ds": entries.index[steps], "y": entries.values[steps, node]})
        table = self.model.predict(HORIZON, new_df=histories).rename(columns={"ds": "time"})
        origin, node = np.divmod(table.unique_id, entries.shape[1])
        return table.assign(origin=entries.index[origins[origin]], node=entries.columns[node])


def cpu_and_wall(work, repeats=1):
    """The median seconds of each kind."""
    times = []
    for _ in range(repeats):
        cpu, wall = time.process_time(), time.perf_counter()
        work()
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    return np.median(times, axis=0)


def errors(table, entries):
    """The MAE in each target domain, over every station and step of the windows whose targets lie in it."""
    table = table.join(entries.stack().rename("truth"), on=["time", "node"])
    for first, last in TARGETS.values():
        origins = pd.date_range(pd.Timestamp(first) - DAY, pd.Timestamp(last) - HORIZON * DAY)
        part = table[table.origin.isin(origins)]
        assert len(part) == len(origins) * HORIZON * entries.shape[1], "every side must forecast the same values"
        yield np.abs(part.forecast.to_numpy() - part.truth.to_numpy()).mean()


def rows(folder, chosen):
    entries = pd.read_csv(ChicagoL().folder(data_root()) / "series.csv.gz", index_col="time", parse_dates=True)
    sides = {
        "mlforecast, 100 trees on squared error": Theirs(),
        "mlforecast, 500 trees on absolute error": Theirs(n_estimators=500, objective="l1"),
        "Shiftcast": Ours(folder),
    }
    for name, side in sides.items():
        if name.startswith(chosen):
            side.warm_up(entries)  # so that no import is timed
            fit = cpu_and_wall(lambda side=side: side.fit(entries))
            forecast = cpu_and_wall(side.forecaster(entries), repeats=5)
            scores = (f"{error:.1f}" for error in errors(side.backtest(entries), entries))
            yield name, "{:.1f} / {:.1f}".format(*fit), "{:.3f} / {:.3f}".format(*forecast), *scores


if __name__ == "__main__":
    torch.set_num_threads(1)
    head = ["Model", "Fit, CPU / wall s", "Forecast, CPU / wall s", *(f"MAE, {name}" for name in TARGETS)]
    with tempfile.TemporaryDirectory() as scratch:
        save_table("default_model", head, rows(scratch, tuple(sys.argv[1:]) or ""))

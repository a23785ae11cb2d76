"""A forecaster in use: it takes rows as they come, and forecasts from the last."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import torch

from callbacks.online.alarms import Alarms
from callbacks.online.intervals import Intervals
from callbacks.online.paths import JointPaths
from callbacks.output.forecast_table import ForecastSink, forecast_table, forecast_tables
from datamodules.batch import Batch
from datamodules.covariates.prediction import require_covariates
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError, some
from datamodules.machine.memory import memory_explained
from datamodules.readers.ids import listed, match_ids
from datamodules.stored.arguments import plain_items
from datamodules.tables import TABLES, TableLike, as_table, given_tables
from datamodules.windows.latest import LatestWindows, remarks_on_latest
from datamodules.windows.loaders import InOrder
from datamodules.windows.new_rows import receive
from datamodules.windows.series_store import SeriesStore, require_one_series
from lightning_app.cli.given import flatten
from lightning_app.predict.journal import RECENT_STEPS, Journal
from lightning_app.predict.outputs import alarms_until
from lightning_app.predict.state_file import read_state, write_state
from lightning_app.predict.weights import Weights
from lightning_app.run.options import PredictOptions
from lightning_app.run.stages import stored_options
from models.core.forecast import Forecast
from models.core.pipeline import Pipeline
from models.online.driver import State

_OPTIONS = (
    "blend",
    "experts",
    "intervals",
    "quantiles",
    "mean",
    "exceed",
    "alarm_chance",
    "samples",
    "monitor",
    "lead_in",
)
_SETTINGS = {each.name for each in fields(NetworkDataModule)} - {"split", "dataset"}


class Predictor:
    """A trained model with the latest rows and the states of its online steps. `TrainedModel.start` makes one.

    Fed any number of rows at a time, it forecasts as a backtest of the same rows does. Its last row stays open: the
    states are kept as they were before that row, which is taken again if more of its readings arrive. Use it from one
    thread at a time.

    Attributes:
        notes: What there was to say about the last tables that it read, beside the `warnings`.
    """

    _store: SeriesStore
    _windows: LatestWindows
    _latest: tuple[Forecast, Forecast, Batch]  # as the stages left it, and in readings
    _settled: State  # the pipeline's, before the last row

    def __init__(self, weights: Weights, given: dict[str, Any]) -> None:
        """`given` holds flags of `predict` by their names, without tables."""
        if unknown := given.keys() - {*_OPTIONS, *(f"data.{name}" for name in _SETTINGS)}:
            raise UserError(f"a Predictor takes no {some(sorted(unknown))}", f"give {some(_OPTIONS)} or `data`")
        self._weights, self._given, self._journal = weights, given, Journal()
        self._settings = {name.removeprefix("data."): x for name, x in given.items() if name not in _OPTIONS}
        options = PredictOptions(**stored_options(weights.checkpoint) | {k: given[k] for k in _OPTIONS if k in given})
        self._options, self._stages = options, weights.stages(options)
        self._needs, self._info = weights.module.needs(self._stages, "predict"), weights.module.info
        self.horizon: int = self._settings.get("horizon", self._info.horizon)
        if not 0 < self.horizon <= self._info.horizon:
            raise UserError(f"the model forecasts 1 to {self._info.horizon} steps", "lower --data.horizon")
        self._in_step = True  # whether the pipeline stands at the last row
        self.notes: list[str] = []
        self.warnings: list[str] = []

    @classmethod
    def start(cls, model: Any, history: TableLike = None, **options: Any) -> Self:
        """A Predictor at the last row of `history`. The arguments are those of `TrainedModel.start`."""
        tables, given = _apart(history, options)
        live = cls(Weights.of(model), given)
        with live._forecasting():
            live._start(live._weights.data(**live._settings, **tables))
        return live

    @classmethod
    def load(cls, path: str | Path, model: Any = None, rows: TableLike = None, **options: Any) -> Self:
        """Open a saved state. No code from the file is run.

        With other weights than it was saved with, it keeps its rows, covariates and alarms. The online steps then
        start from the new checkpoint's state, and catch up on the rows after that.

        Args:
            path: The state's file.
            model: A `TrainedModel`, a checkpoint or a run's folder. By default the checkpoint that the state names.
            rows: New rows to take in at once.
            options: Arguments of `start`, in place of the saved ones.
        """
        state, (tables, given) = read_state(Path(path)), _apart(rows, options)
        live = cls(Weights.of(model or state["checkpoint"]), state["given"] | given)
        with live._forecasting():
            live._resume(state, live._data(tables))
        return live

    @classmethod
    def of_command(cls, weights: Weights, data: NetworkDataModule, options: PredictOptions, state: Path | None) -> Self:
        """From a state or else anew, with the tables and exactly the flags of one command."""
        usual, own = weights.checkpoint["shiftcast"]["config"].get("data", {}), data.config()
        given = {f"data.{k}": own[k] for k in own.keys() & _SETTINGS - set(TABLES) if own[k] != usual.get(k)}
        live = cls(weights, given | {name: getattr(options, name) for name in _OPTIONS})
        with live._forecasting():
            if state is None:
                live._start(data)
            else:
                live._resume(read_state(state), replace(data, horizon=live._info.horizon))
        return live

    def update(
        self,
        rows: TableLike = None,
        covariates: TableLike = None,
        edges: TableLike = None,
        new_nodes: Sequence[str] = (),
        closed_nodes: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Take in new, late or revised readings. If they are refused, or are known already, nothing changes.

        Args:
            rows: Readings in the layout of training, for any times and any of the nodes, new ones too.
            covariates: Further values of covariates, such as the latest weather forecast.
            edges: Further links, or new weights for known ones.
            new_nodes: Nodes to add, which need no reading yet.
            closed_nodes: Nodes to drop. Later rows for them are left out, until they are named as new.

        Returns:
            The new alarms: time, node, channel, kind and severity. Its `attrs` hold "notes" and "warnings".
        """
        tables = {"series": rows, "covariates": covariates, "edges": edges}
        data = self._data({name: as_table(table, name) for name, table in tables.items()})
        if len(new_nodes) or len(closed_nodes):
            new = {*listed(new_nodes)} - {*listed(closed_nodes)}
            data.new_nodes, data.closed_nodes = (
                sorted(new),
                sorted({*listed(data.closed_nodes), *listed(closed_nodes)} - new),
            )
        with self._forecasting():
            store, revised, notes, warnings = receive(self._store, data, self._info, self._keep)
            if self._is_another_network(store):
                # On a copy, since a model or a stage may refuse it.
                (moved := copy.copy(self))._stages = self._weights.stages(self._options)
                moved._change_network(store)
                alarms = moved._move_to(store, again=True)
                vars(self).update(vars(moved), notes=notes, warnings=warnings)
            elif revised or store.last_step > self._store.last_step:
                alarms = self._move_to(store, again=revised or not self._in_step)
                self.notes, self.warnings = notes, warnings
            else:
                alarms = Alarms.of(store.frame.times, [])
        if data.closed_nodes != self._reading.closed_nodes:
            self._reading.closed_nodes = self._given["data.closed_nodes"] = data.closed_nodes
        table = alarms.table()
        table.attrs = {"notes": notes, "warnings": warnings}
        return table

    def forecast(self, sinks: Sequence[ForecastSink] = ()) -> pd.DataFrame:
        """The forecast from the last row, as `TrainedModel.predict` gives it. It also goes to any `sinks`."""
        windows, (_, forecast, batch) = self._windows, self._latest
        known = len(windows.warnings)
        require_covariates(windows, windows.origins[-1:], self.horizon, backtest=False)
        times = windows.times[windows.steps - 1 : windows.steps + self.horizon]
        notes, warnings = remarks_on_latest(self._store.frame, self._store.readings(), windows.days_off, times)
        warnings, windows.warnings = [*windows.warnings, *warnings], windows.warnings[:known]
        for sink in sinks:
            sink.begin_pass(windows)
            sink.add(forecast, batch)
        table = forecast_table(forecast, batch, windows)
        remarks = {"notes": [*self.notes, *windows.notes, *notes], "warnings": [*self.warnings, *warnings]}
        table.attrs = {name: list(dict.fromkeys(each)) for name, each in remarks.items()}
        return table

    def sample(self, paths: int, seed: int = 0) -> pd.DataFrame:
        """Joint paths from the last row. The column `sample` numbers them, and `forecast` holds their values.

        It needs a distribution, so start with `intervals`, `quantiles` or `exceed`.
        """
        windows, (forecast, _, batch) = self._windows, self._latest
        require_covariates(windows, windows.origins[-1:], self.horizon, backtest=False)
        with self._forecasting():
            if not self._in_step:
                self._move_to(self._store, again=True)
            drawn = self._joint.sample(forecast, paths, self._store.last_step, seed).as_readings(batch)
            return pd.concat(forecast_tables(drawn, batch, windows), ignore_index=True)

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the state, whole or not at all. A file that is no earlier state needs `overwrite`."""
        model: State = {"checkpoint": str(self.checkpoint), "digest": self._weights.digest, "given": self._given}
        model |= {"levels": self.levels, "own_nodes": self.nodes == self._info.nodes}
        parts = {"store": self._store.state(), "pipeline": self._settled, "journal": self._journal.state()}
        write_state(Path(path), model | parts, overwrite)

    def recent(self) -> pd.DataFrame:
        """The last 60 steps' readings, beside their forecasts from one step before and those outermost quantiles."""
        return self._journal.recent(self._store, self.levels)

    @property
    def alarms(self) -> pd.DataFrame:
        """The alarms of the last 60 steps, and earlier ones up to 5,000 in all. The oldest comes first."""
        return cast(Alarms, self._journal.alarms).table()

    @property
    def origin(self) -> Any:
        """The time of the last row that has a reading."""
        return self._store.frame.times[-1]

    @property
    def nodes(self) -> tuple[str, ...]:
        return self._store.frame.nodes

    @property
    def channels(self) -> tuple[str, ...]:
        return self._store.frame.channels

    @property
    def rates(self) -> tuple[str, ...]:
        """The channels that do not add up over nodes."""
        return self._store.frame.rates

    @property
    def levels(self) -> tuple[float, ...]:
        """Those of the forecast's quantiles."""
        return tuple(self._latest[0].levels)

    @property
    def checkpoint(self) -> Path:
        return self._weights.path

    @property
    def title(self) -> str:
        return type(self._weights.module).__name__

    def __repr__(self) -> str:
        return f"Predictor({self.title}: {len(self.nodes):,} nodes, at {self.origin})"

    @contextmanager
    def _forecasting(self) -> Iterator[None]:
        with self._weights.lock, torch.no_grad(), memory_explained():
            yield

    def _data(self, tables: dict[str, TableLike]) -> NetworkDataModule:
        """The settings by which to read just these tables."""
        data = copy.copy(self._reading)
        vars(data).update(dict.fromkeys(TABLES) | tables)
        return data

    @cached_property
    def _reading(self) -> NetworkDataModule:
        # A stand-in for the series, so that what described the table of training is left out.
        return self._weights.data(**self._settings | {"horizon": self._info.horizon, "series": ""})

    @property
    def _joint(self) -> JointPaths:
        return next(stage for stage in self._stages if isinstance(stage, JointPaths))

    def _is_another_network(self, store: SeriesStore) -> bool:
        old, new = self._store.frame, store.frame
        return store.graph is not self._store.graph or (new.groups, new.rates) != (old.groups, old.rates)

    def _change_network(self, store: SeriesStore) -> None:
        """Begin the stages for a store's nodes, links and groups. The nodes that stay keep what was adapted."""
        old, nodes = self.nodes, store.frame.nodes
        self._begin_on(store)
        if nodes != old:
            self._settled = self._pipeline.carried(self._settled, match_ids(nodes, old))
            self._journal = self._journal.carried(old, nodes, same_levels=True)

    def _begin_on(self, store: SeriesStore) -> None:
        bare = store.with_covariates(()).windows(np.array([len(store) - 1]), self._needs)
        self._begin(InOrder(bare, self._reading.batch_size_for(bare)))

    def _begin(self, loader: InOrder) -> None:
        info, windows, self._joint.ready = self._info, loader.windows, True
        self._pipeline = Pipeline(self._stages, self._weights.module, loader, "predict")
        lags = [extra.steps_back(windows) for extra in self._needs.all_extras]
        # A forecast is made again from the row before the newest, and rows reach the steps up to a horizon late.
        self._keep = 1 + max(*lags, info.history, info.horizon, RECENT_STEPS)

    def _start(self, data: NetworkDataModule) -> None:
        self._weights.module.attach(data.ask(lead_in=self._options.lead_in), self._stages, "predict")
        series, graph = data.load_latest()
        require_one_series(series, data.title)
        self._begin(loader := data.predict_dataloader((series, graph), covariates_required=False))
        windows = cast(LatestWindows, loader.windows)
        self._advance(SeriesStore.of(series, windows, self._keep), windows, None)

    def _resume(self, state: State, data: NetworkDataModule) -> None:
        saved = store = SeriesStore.from_state(state["store"])
        if not (same := state["digest"] == self._weights.digest):
            store = store.for_model(self._info, self._info.nodes if state["own_nodes"] else store.frame.nodes)
        self._begin_on(store)
        self._store = store
        store, _, self.notes, self.warnings = receive(store, data, self._info, self._keep, fitted=False)
        if len(store) < self._info.history:
            cause = f"the state holds {len(store)} steps, and the model needs {self._info.history}"
            raise UserError(cause, f"give the last {self._info.history} steps with --data.series")
        self._journal = Journal.from_state(state["journal"])
        levels = next((stage.levels for stage in self._stages if isinstance(stage, Intervals)), None)
        same_levels = tuple(levels or self._weights.module.loss.quantiles) == state["levels"]
        if not same_levels or saved.frame.nodes != self.nodes:
            self._journal = self._journal.carried(saved.frame.nodes, self.nodes, same_levels)
        active = [
            {key: bool(x) for key, x in each["stages"].items()} for each in (state["pipeline"], self._pipeline.state())
        ]
        if same and active[0] == active[1]:
            self._settled = state["pipeline"]
        else:
            self._settled = self._pipeline.state()
            self.notes.append(
                f"The state was saved with other {'stages' if same else 'weights'}. It keeps its rows and alarms, and "
                f"adapts anew from the state of {self.checkpoint}."
            )
        if self._is_another_network(store):
            self._change_network(store)
        self._move_to(store, again=True)

    def _move_to(self, store: SeriesStore, again: bool) -> Alarms:
        """Forecast from a store's new rows, and `again` from the one that was the last."""
        first = max(self._store.last_step + (not again), store.last_step + 1 - RECENT_STEPS) - store.first_step
        windows = store.windows(np.arange(first, len(store)), self._needs, self.horizon)
        self._in_step = False
        if again:
            self._pipeline.load(self._settled)
        self._pipeline.follow(windows)
        return self._advance(store.last(self._keep), windows, self.origin if again else None)

    def _advance(self, store: SeriesStore, windows: LatestWindows, since: Any) -> Alarms:
        """Run the pipeline to the last row. Alarms from the time `since` are replaced. Only the end changes `self`."""
        journal, alarms, last = self._journal, [], windows.steps - 1
        for row in (last - 1, last):
            if row == last:
                settled = self._pipeline.state()
            for forecast, batch in self._pipeline.until(row):
                latest, origins = (forecast, forecast.as_readings(batch), batch), batch.origin.cpu().numpy()
                steps = windows.clock[origins] + 1
                # What was served stands, and a forecast of a row that the weights learnt is no evidence.
                fresh = ~np.append(windows.learnt, False)[origins + 1] & (origins >= windows.history - 1)
                fresh &= (origins >= windows.origins[0]) | ~np.isin(steps, list(journal.served))
                journal = journal.with_forecasts(steps, latest[1], fresh)
            alarms += alarms_until(windows, row, self._stages)
        journal, new = journal.with_alarms(
            Alarms.of(windows.times, alarms), since, store.frame.times[-RECENT_STEPS:][0]
        )
        self._store, self._windows, self._latest, self._settled = store, windows, latest, settled
        self._journal, self._in_step = journal, True
        return new


def _apart(series: TableLike, options: dict[str, Any]) -> tuple[dict[str, TableLike], dict[str, Any]]:
    """A call's tables by their settings' names, and its other arguments by their flags'."""
    options = dict(options)
    given = flatten(given_tables(series=series, **{name: options.pop(name, None) for name in TABLES[1:]}) | options)
    tables = {name: as_table(given.pop(f"data.{name}"), name) for name in TABLES if f"data.{name}" in given}
    plain, unrecorded = plain_items(given)
    if unrecorded:
        raise UserError(
            f"{some(unrecorded)} is no plain value, so a state cannot hold it", "give numbers, text or lists"
        )
    return tables, plain

"""A trained model in memory, ready to forecast."""

import io
import json
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Any, get_args

import pandas as pd
import torch
from lightning.pytorch import Callback

from callbacks.output.forecast_table import ForecastSink, ForecastTable, joined
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.machine.memory import memory_explained
from datamodules.tables import TABLES, TableLike, given_tables
from datamodules.windows.loaders import InOrder
from lightning_app.cli.objects import flatten, separate
from lightning_app.predict.daily import run_daily
from lightning_app.predict.prediction import Walk, forecast, scored_checkpoint, writer_for
from lightning_app.predict.predictor import Predictor
from lightning_app.predict.weights import Weights
from lightning_app.report.console import Console
from lightning_app.run.folder import RunFolder
from lightning_app.run.isolation import isolated, own_random_state
from lightning_app.run.options import PredictOptions, RunOptions
from lightning_app.run.stages import stored_options, with_stages
from lightning_app.shadowing import working_folder_importable
from models.core.checkpoint import TRAINING_ONLY, Checkpoint, read_checkpoint, rebuild_model, restore_weights
from models.core.pipeline import Pipeline
from models.core.stages import Stage
from models.forecaster import Forecaster

_KEPT = ("shiftcast", "callbacks", "global_step", "run")
_OPTIONS = {each.name: each.type for each in fields(PredictOptions) if each.name not in ("compile", "extends")}
_SETTINGS = {
    f"data.{each.name}": each.type for each in fields(NetworkDataModule) if each.name not in ("split", "dataset")
}


class TrainedModel:
    """A model with what it needs to forecast. It needs no file, can be pickled, and may be called from any thread.

    `fit` and `load` make one.

    Attributes:
        module: The LightningModule, in evaluation mode.
        checkpoint: The file that it came from.
    """

    module: Forecaster
    checkpoint: Path

    def __init__(
        self,
        checkpoint: str | Path,
        module: Forecaster | None = None,
        folder: RunFolder | None = None,
        arguments: dict[str, Any] | None = None,
        stages: Sequence[Stage] = (),
    ) -> None:
        self._stages = [(type(stage), stage.init_args) for stage in stages]
        self.checkpoint = Path(checkpoint).absolute()
        self._metrics = _read_metrics(folder or RunFolder.of_checkpoint(self.checkpoint))
        self._open(contents := read_checkpoint(checkpoint), module or Forecaster, arguments or {})
        scored = scored_checkpoint(checkpoint, contents)  # for a backtest on rows that these weights have learnt from
        self._scored = scored and {key: scored[key] for key in (*_KEPT, "state_dict") if key in scored}

    def _open(self, contents: Checkpoint, model: Forecaster | type[Forecaster], arguments: dict[str, Any]) -> None:
        self._stored = {key: contents[key] for key in _KEPT if key in contents}
        self._replaced, self._lock = set(arguments), threading.Lock()
        with own_random_state(), working_folder_importable(), memory_explained():
            self.module = (
                rebuild_model(model, contents, self.checkpoint, **arguments) if isinstance(model, type) else model
            )
            restore_weights(self.module, contents, self.checkpoint)
            with_stages(self._own_stages(), RunOptions(**stored_options(contents)), contents)  # imports the user's own
        self.module.eval()

    @property
    def metrics(self) -> dict[str, Any]:
        """The metrics.json of the run that the checkpoint came from."""
        if (metrics := self._metrics or _read_metrics(RunFolder.of_checkpoint(self.checkpoint))) is None:
            raise UserError(
                "this checkpoint lies in no run folder with scores",
                "load the run's own folder, or score it with `shiftcast test --ckpt_path`",
                file=self.checkpoint,
            )
        return metrics

    def predict(
        self,
        series: TableLike = None,
        edges: TableLike = None,
        *,
        covariates: TableLike = None,
        static: TableLike = None,
        verbose: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast the steps after the last row.

        Args:
            series: The latest readings, in any form that `fit` takes. By default, those that the model was fitted on.
            edges: The links of another network, for a model that transfers.
            covariates: The covariates over the history and, for future ones, the horizon. By default, those of `fit`.
            static: The static covariates of new nodes.
            verbose: Print what the command prints, and run the shift monitor as the command does.
            options: The flags of `shiftcast predict`, such as `intervals=0.9`, `backtest=True`, `monitor=True` or
                `data={"day_first": True}`.

        Returns:
            A table of origin, time, node, channel, step and forecast, then any quantiles. Its `attrs` hold the
            "notes" and "warnings" that the command would print.
        """
        tables = given_tables(series=series, edges=edges, covariates=covariates, static=static)
        watched = verbose or not options.keys().isdisjoint(("alarms", "report", "state"))
        given = flatten({**tables, **({} if watched else {"monitor": False}), **options})
        console, sink = Console(verbose), ForecastTable()
        if all(_fits(name, value) for name, value in given.items()):
            self._predict_directly(given, sink, console)
        else:
            self._predict_with_trainer(given, sink, console)
        table = sink.table()
        table.attrs = {"notes": console.notes, "warnings": console.warnings}
        return table

    def start(self, history: TableLike = None, edges: TableLike = None, **options: Any) -> Predictor:
        """A `Predictor` at the last row of some readings, which then takes new rows as they come.

        Args:
            history: The readings so far, as for `predict`. By default, those that the model was fitted on.
            edges: The links of another network, for a model that transfers.
            options: Those of `predict` that shape a forecast: `covariates`, `static`, `intervals`, `quantiles`,
                `blend`, `monitor`, `lead_in` and `data`.
        """
        return Predictor.start(self, history, edges=edges, **options)

    def weights(self) -> Weights:
        """What a Predictor needs of it."""
        return Weights(self.module, self._stored, self.checkpoint, self._own_stages, self._lock)

    def _predict_directly(self, given: dict[str, Any], sink: ForecastSink, console: Console) -> None:
        options = PredictOptions(**stored_options(self._stored) | {k: v for k, v in given.items() if k in _OPTIONS})
        settings = {name.removeprefix("data."): value for name, value in given.items() if name in _SETTINGS}
        weights, named = self.weights(), self._stored["shiftcast"]["config"].get("data", {}).get("dataset")
        with isolated() if isinstance(named, dict) and "series" not in settings else nullcontext():
            data = weights.data(**settings)  # it may import the user's dataset
        writer = writer_for(options, data, required=False)
        sinks = [sink, *([writer] if writer else [])]
        if options.state or options.report:
            return console.remarks(*run_daily(weights, data, options, sinks))

        def forecaster(model: Forecaster, checkpoint: Checkpoint | None) -> tuple[list[Callback], Walk]:
            stages = with_stages(self._own_stages(), options, checkpoint)
            return stages, partial(_forecast_into, sinks, model, stages)

        # A model or a stage may keep state while it forecasts, and a backtest may build the scored model.
        seeded = own_random_state() if options.backtest else nullcontext()
        with self._lock, torch.no_grad(), memory_explained(), joined(sinks), seeded:
            remarks = forecast(self.module, self._stored, self._scored, data, options, forecaster)
        return console.remarks(*remarks)

    def _predict_with_trainer(self, given: dict[str, Any], sink: ForecastSink, console: Console) -> None:
        """For flags of the Trainer or the model, configs, and values that the parser must read or refuse."""
        from lightning_app.cli.lightning_cli import ShiftcastCLI

        with isolated():
            flags, objects = separate(given)
            objects.checkpoint = self._whole()
            objects.callbacks += [s for s in self._own_stages() if type(s) not in map(type, objects.callbacks)]
            objects.defaults = {"trainer": {"devices": 1, "enable_progress_bar": console.verbose}}
            if any(name.partition(".")[0] in ("model", "config") for name in given):
                objects.model_arguments = self._unrecorded() | objects.model_arguments
            else:
                objects.model = rebuild_model(
                    type(self.module), objects.checkpoint, self.checkpoint, **self._unrecorded()
                )
            run = ShiftcastCLI("predict", flags, execute=False, objects=objects).run
            run.console = console
            run.predict(sink, self._scored)

    def _own_stages(self) -> list[Stage]:
        """New copies of the stages that the caller gave, which the checkpoint may be unable to rebuild."""
        return [kind(**arguments) for kind, arguments in self._stages]

    def _whole(self) -> Checkpoint:
        """The checkpoint, with the module's present weights."""
        return self._stored | {"state_dict": {name: x.cpu() for name, x in self.module.state_dict().items()}}

    def _unrecorded(self) -> dict[str, Any]:
        """The module's arguments that the checkpoint lacks, or holds other values of."""
        names = {*self._stored["shiftcast"].get("unrecorded", ()), *self._replaced} - set(TRAINING_ONLY)
        return {name: value for name, value in self.module.init_args.items() if name in names}

    def __getstate__(self) -> dict[str, Any]:
        torch.save(self._whole() | {"scored": self._scored}, content := io.BytesIO())
        own = {"checkpoint": self.checkpoint, "metrics": self._metrics, "arguments": self._unrecorded()}
        return own | {"class": type(self.module), "stages": self._stages, "content": content.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.checkpoint, self._metrics, self._stages = state["checkpoint"], state["metrics"], state["stages"]
        self._open(contents := read_checkpoint(io.BytesIO(state["content"])), state["class"], state["arguments"])
        self._scored = contents.get("scored")

    def __repr__(self) -> str:
        info = self.module.info
        task = f"{info.num_nodes:,} nodes, {info.history} steps in, {info.horizon} out"
        return f"TrainedModel({type(self.module).__name__}: {task})"


def _forecast_into(sinks: list[ForecastSink], model: Forecaster, stages: Sequence[Callback], loader: InOrder) -> None:
    """What `trainer.predict` does, on the model's own device."""
    pipeline = Pipeline(stages, model, loader, "predict")
    for sink in sinks:
        sink.begin_pass(loader.windows)
    for batch in loader:
        batch = batch.to(model.device)
        made = pipeline(model.forecast(batch), batch).as_readings(batch)
        for sink in sinks:
            sink.add(made, batch)


def _fits(name: str, value: Any) -> bool:
    """Whether a value is one that a field of the options or data settings takes just as it is."""
    if name.removeprefix("data.") in TABLES:
        return True
    if (kind := (_OPTIONS | _SETTINGS).get(name)) is None:
        return False
    kinds = get_args(kind) if isinstance(kind, UnionType) else (kind,)
    if type(value) is list and list[float] in kinds:
        return all(type(item) is float for item in value)
    return (
        type(value) in kinds
        or (type(value) is int and float in kinds)
        or (isinstance(value, Path) and name in ("output", "plot", "state", "alarms", "report"))
    )


def _read_metrics(folder: RunFolder | None) -> dict[str, Any] | None:
    try:
        return None if folder is None else json.loads(folder.metrics.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None

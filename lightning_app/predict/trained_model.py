"""A trained model in memory, ready to forecast."""

import io
import json
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import seed_everything

from callbacks.output.forecast_table import ForecastTable
from datamodules.errors import UserError
from datamodules.machine.memory import memory_explained
from datamodules.tables import TableLike, given_tables
from lightning_app.cli.given import Given
from lightning_app.cli.lightning_cli import changes_to
from lightning_app.predict.prediction import predict, scored_checkpoint
from lightning_app.predict.predictor import Predictor
from lightning_app.predict.weights import Weights
from lightning_app.report.console import Console
from lightning_app.run.folder import RunFolder
from lightning_app.run.isolation import isolated, own_random_state
from lightning_app.run.options import PredictOptions, RunOptions
from lightning_app.run.spec import RunSpec
from lightning_app.run.stages import stored_options, with_stages
from lightning_app.run.trainer import interruptions_explained
from lightning_app.shadowing import working_folder_importable
from models.core.checkpoint import TRAINING_ONLY, Checkpoint, read_checkpoint, rebuild_model, restore_weights
from models.core.settings import require_applicable
from models.core.stages import Stage
from models.forecaster import Forecaster

_KEPT = ("shiftcast", "callbacks", "global_step", "run")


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
        groups: TableLike = None,
        verbose: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast the steps after the last row.

        Args:
            series: The latest readings, in any form that `fit` takes. By default, those that the model was fitted on.
            edges: The links of another network, for a model that transfers.
            covariates: The covariates over the history and, for future ones, the horizon. By default, those of `fit`.
            static: The static covariates of new nodes.
            groups: A table of node and group, whose sums get rows too. By default, that of `fit`.
            verbose: Print what the command prints, and run the shift monitor as the command does.
            options: The flags of `shiftcast predict`, such as `intervals=0.9`, `backtest=True`, `monitor=True` or
                `data={"day_first": True}`.

        Returns:
            A table of origin, time, node, channel, step and forecast, then any quantiles. Its `attrs` hold the
            "notes" and "warnings" that the command would print.
        """
        tables = given_tables(series=series, edges=edges, covariates=covariates, static=static, groups=groups)
        given, console, sink = Given.of(keywords=tables | options), Console(verbose), ForecastTable()
        with self._lock, isolated() if self._touches_process(given) else nullcontext():
            spec = self._spec(given, verbose)
            with interruptions_explained(lambda: None) if spec.trainer else nullcontext():
                predict(spec, console, self._scored, sink)
        table = sink.table()
        table.attrs = {"notes": console.notes, "warnings": console.warnings}
        return table

    def start(self, history: TableLike = None, edges: TableLike = None, **options: Any) -> Predictor:
        """A `Predictor` at the last row of some readings, which then takes new rows as they come.

        Args:
            history: The readings so far, as for `predict`. By default, those that the model was fitted on.
            edges: The links of another network, for a model that transfers.
            options: Those of `predict` that shape a forecast: `covariates`, `static`, `groups`, `intervals`,
                `quantiles`, `mean`, `exceed`, `alarm_chance`, `blend`, `experts`, `monitor`, `lead_in` and `data`.
        """
        return Predictor.start(self, history, edges=edges, **options)

    def weights(self) -> Weights:
        """What a Predictor needs of it."""
        return Weights(self.module, self._stored, self.checkpoint, self._own_stages, self._lock)

    def _touches_process(self, given: Given) -> bool:
        """Whether a forecast may build a model, a Trainer or a user's dataset. Any other waits for no running `fit`."""
        named = {name.partition(".")[0] for name in given.names}
        dataset = given.get("data.dataset", self._stored["shiftcast"]["config"].get("data", {}).get("dataset"))
        builds = given.files or named & {"model", "trainer", "backtest", "seed_everything"}
        return bool(builds or (dataset and "data.series" not in given.objects))

    def _spec(self, given: Given, verbose: bool) -> RunSpec:
        """The stored settings with the caller's changes. Those of the Trainer are the caller's alone."""
        changes = changes_to(self._stored["shiftcast"]["config"], given, self._unrecorded())
        if (seed := changes.options.pop("seed_everything", False)) is not False:
            seed_everything(None if seed is True else seed, verbose=False)
        watched = verbose or any(map(changes.options.get, ("alarms", "report", "state")))
        quick: dict[str, Any] = {} if watched else {"monitor": False}
        options = PredictOptions(**stored_options(self._stored) | quick | changes.options)
        model, trainer = changes.model, changes.trainer
        if model is not None:
            require_applicable(model, self._whole(), given.names, "predict")
        if trainer:  # a Trainer moves and changes its model, so it gets a copy
            trainer = {"devices": 1, "enable_progress_bar": verbose} | trainer
            model = model or rebuild_model(type(self.module), self._stored, self.checkpoint, **self._unrecorded())
        if model is not None:
            restore_weights(model, self._whole(), self.checkpoint)
            model.to(self.module.device).eval()
        data, path = self.weights().data(**changes.data), str(self.checkpoint)
        return RunSpec(model or self.module, data, options, trainer, path, self._stored, self._own_stages())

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


def _read_metrics(folder: RunFolder | None) -> dict[str, Any] | None:
    try:
        return None if folder is None else json.loads(folder.metrics.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None

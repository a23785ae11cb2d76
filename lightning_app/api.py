"""Shiftcast from Python: tables in and DataFrames out. It builds the same `RunSpec` as the command."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from callbacks.output.forecast_table import ForecastTable
from datamodules.tables import TableLike, given_tables
from lightning_app.cli.given import Given, flatten
from lightning_app.cli.lightning_cli import ShiftcastCLI
from lightning_app.predict.trained_model import TrainedModel
from lightning_app.report.console import Console
from lightning_app.run.folder import RunFolder
from lightning_app.run.isolation import isolated
from lightning_app.selection.crossval import Folding, cross_validate
from lightning_app.selection.fold_results import CrossValidation
from lightning_app.selection.recipe import Recipe
from lightning_app.selection.tune import Search, Tuning, search
from models.core.stages import Stage
from models.forecaster import Forecaster

__all__ = ["CrossValidation", "TrainedModel", "Tuning", "crossval", "fit", "load", "tune"]


def fit(
    series: TableLike = None,
    edges: TableLike = None,
    *,
    covariates: TableLike = None,
    static: TableLike = None,
    model: str | type[Forecaster] | Forecaster | None = None,
    run_dir: str | Path | None = None,
    refit: bool | None = None,
    init_from: str | Path | TrainedModel | None = None,
    verbose: bool = False,
    **options: Any,
) -> TrainedModel:
    """Train and test a model, as `shiftcast fit` does, on one device unless `trainer` says otherwise.

    Args:
        series: The readings: a file, a pandas, polars or Arrow table, a Series or an array. A copy of a table is
            kept in the run's folder.
        edges: The links, in the same forms.
        covariates: Covariates by time, or by time and node, or a list of such tables. `data={"future": [...]}` names
            those that are known over the horizon.
        static: Fixed facts, with a row for each node.
        model: A model's name, its class, or an instance, which is trained in place. By default Hybrid.
        run_dir: The run's folder. By default `runs/python/<time>`.
        refit: Also learn from every row, and return that model. By default it does where no split is named.
        init_from: A trained model, a checkpoint or a run's folder, whose settings and weights to start from.
        verbose: Print what the command prints. Otherwise only warnings about the data are shown, as `DataWarning`.
        options: Any other flags: `config="demo"`, `data={"horizon": 6}`, `**{"model.learning_rate": 0.01}`. Splits,
            losses, loggers and callbacks may be objects.

    Returns:
        The model with the weights of its final checkpoint, or without a refit of its best one.
    """
    options |= {"covariates": covariates, "static": static}
    options |= {name: value for name, value in (("refit", refit), ("init_from", init_from)) if value is not None}
    with isolated():
        given = Given.of(keywords={"model": model, "run_dir": run_dir, **_arguments(series, edges, options)})
        run = ShiftcastCLI("fit", given, {"trainer": {"devices": 1, "enable_progress_bar": verbose}}).run
        run.console, run.name = Console(verbose), "python"
        stages = [each for each in given.objects.get("trainer.callbacks", ()) if isinstance(each, Stage)]
        try:
            if (best := run.fit()) is not None:
                return TrainedModel(best, run.model, stages=stages)
            with tempfile.TemporaryDirectory() as scratch:  # the run was told to keep no checkpoint
                run.trainer.save_checkpoint(path := Path(scratch, "model.ckpt"), weights_only=False)
                trained = TrainedModel(path, run.model, run.folder, stages=stages)
            trained.checkpoint = run.folder.best.absolute()
            return trained
        finally:
            run.model.trainer = None  # type: ignore[assignment]


def crossval(
    series: TableLike = None,
    edges: TableLike = None,
    *,
    folds: int = 4,
    period: int | None = None,
    cuts: Sequence[Any] | None = None,
    window: int | None = None,
    validation: float = 0.15,
    run_dir: str | Path | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **options: Any,
) -> CrossValidation:
    """Train and score a model from several points in time, as `shiftcast crossval` does. Call it again to resume.

    Args:
        series: The readings, as for `fit`.
        edges: The links.
        folds: How many times to train and score.
        period: Steps from one cut to the next. By default the folds score the last 40% of the series.
        cuts: The first time that each fold forecasts, in place of `folds` and `period`.
        window: Train on so many steps before each cut. By default on all.
        validation: The share of each fold's rows, just before its cut, that is held out.
        run_dir: The folder of the folds and the report. By default one under `runs/` that is named for the work.
        overwrite: Remove the earlier work in that folder.
        verbose: Print what the command prints.
        options: Any other arguments of `fit`. Each fold gets its own copy of a model or a callback.
    """
    named = None if cuts is None else [str(cut) for cut in ([cuts] if isinstance(cuts, str) else cuts)]
    folding = Folding(
        **flatten({"folds": folds, "period": period, "window": window, "validation": validation}), cuts=named
    )
    with isolated():
        recipe = Recipe(options=_arguments(series, edges, options))
        return cross_validate(recipe, folding, run_dir, overwrite, Console(verbose))


def tune(
    series: TableLike = None,
    edges: TableLike = None,
    *,
    trials: int = 20,
    space: dict[str, Any] | str | Path | None = None,
    prune: bool = True,
    storage: str | Path | None = None,
    study: str = "shiftcast",
    run_dir: str | Path | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **options: Any,
) -> Tuning:
    """Search for the settings with the lowest source validation loss, as `shiftcast tune` does. It needs Optuna.

    Args:
        series: The readings, as for `fit`.
        edges: The links.
        trials: How many trials the study is to have, those of earlier calls and other workers included.
        space: For each flag, a list of choices or a range with `low`, `high` and `log`. By default the model's own.
        prune: Stop a trial that is worse than the median of the finished ones at the same epoch.
        storage: A database's URL or a journal file, for workers that share no folder.
        study: The study's name in the storage.
        run_dir: The folder of the trials and best.yaml. By default one under `runs/` that is named for the work.
        overwrite: Remove the earlier work in that folder.
        verbose: Print what the command prints.
        options: Any other arguments of `fit`. Each trial gets its own copy of a model or a callback.
    """
    ranges = str(space) if isinstance(space, Path) else space
    wanted = Search(trials=trials, space=ranges, prune=prune, storage=str(storage) if storage else None, study=study)
    with isolated():
        return search(Recipe(options=_arguments(series, edges, options)), wanted, run_dir, overwrite, Console(verbose))


def predict(
    series: TableLike = None,
    edges: TableLike = None,
    *,
    model: str | type[Forecaster] | Forecaster,
    verbose: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Forecast with a model that needs no fit: Chronos, or a naive one.

    Args:
        series: The readings, in any form that `fit` takes.
        edges: Their links.
        model: The model's name, its class or an instance.
        verbose: Print what the command prints.
        options: The flags of `shiftcast predict`, such as `data={"horizon": 7}` or `intervals=0.9`.

    Returns:
        The table that `TrainedModel.predict` gives.
    """
    with isolated():
        given, sink = Given.of(keywords={"model": model, **_arguments(series, edges, options)}), ForecastTable()
        run = ShiftcastCLI("predict", given, {"trainer": {"devices": 1, "enable_progress_bar": verbose}}).run
        run.console = Console(verbose)
        run.predict(sink)
    table = sink.table()
    table.attrs = {"notes": run.console.notes, "warnings": run.console.warnings}
    return table


def load(
    path: str | Path, device: str | torch.device = "cpu", stages: Sequence[Stage] = (), **arguments: Any
) -> TrainedModel:
    """Open a checkpoint of `fit` or of any Trainer. No code from the file is run.

    Args:
        path: A checkpoint, or a run's folder for its final one, or else its best.
        device: Where to forecast.
        stages: Stages of your own that the checkpoint cannot rebuild, such as a notebook's. Their state is restored.
        arguments: Arguments of the model's constructor to use in place of the stored ones.
    """
    trained = TrainedModel(RunFolder.checkpoint_at(Path(path)), arguments=arguments, stages=stages)
    trained.module.to(device)
    return trained


def _arguments(series: TableLike, edges: TableLike, options: dict[str, Any]) -> dict[str, Any]:
    """A call's arguments by their flags' names."""
    options, start = dict(options), options.get("init_from")
    tables = given_tables(
        series=series, edges=edges, **{name: options.pop(name, None) for name in ("covariates", "static", "groups")}
    )
    return tables | options | ({"init_from": start.checkpoint} if isinstance(start, TrainedModel) else {})

"""Shiftcast from Python: tables in and DataFrames out. It builds the same `Run` as the command."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from datamodules.tables import Table, given_tables
from lightning_app.cli import ShiftcastCLI
from lightning_app.isolation import isolated
from lightning_app.objects import separate
from lightning_app.run_folder import RunFolder
from lightning_app.trained_model import TrainedModel
from lightning_app.voice import Voice
from models.core.stages import Stage
from models.forecaster import Forecaster

__all__ = ["TrainedModel", "fit", "load"]


def fit(
    series: Table = None,
    edges: Table = None,
    *,
    covariates: Table = None,
    static: Table = None,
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
        refit: After the scores, train again on every row, and return that model.
        init_from: A trained model, a checkpoint or a run's folder, whose settings and weights to start from.
        verbose: Print what the command prints. Otherwise only doubts about the data are shown, as warnings.
        options: Any other flags: `config="demo"`, `data={"horizon": 6}`, `**{"model.learning_rate": 0.01}`. Splits,
            losses, loggers and callbacks may be objects.

    Returns:
        The model with the weights of its best checkpoint, or with `refit=True` of its final one.
    """
    tables = given_tables(series=series, edges=edges, covariates=covariates, static=static)
    start = init_from.checkpoint if isinstance(init_from, TrainedModel) else init_from
    options |= {name: value for name, value in (("refit", refit), ("init_from", start)) if value is not None}
    with isolated():
        flags, objects = separate({"model": model, "run_dir": run_dir, **tables, **options})
        objects.defaults = {"trainer": {"devices": 1, "enable_progress_bar": verbose}}
        run = ShiftcastCLI("fit", flags, execute=False, objects=objects).run
        run.voice, run.name = Voice(verbose), "python"
        stages = [each for each in objects.callbacks if isinstance(each, Stage)]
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
            vars(run.model).pop("forward", None)  # as `compile` left it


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

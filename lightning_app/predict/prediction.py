"""The one path to a forecast, for the command and for a loaded model."""

from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer

from callbacks.evaluation.findings import gather_findings
from callbacks.online.alarms import Alarms
from callbacks.output.forecast_table import ForecastSink, joined
from datamodules.errors import UserError
from datamodules.machine.memory import memory_explained
from datamodules.windows.latest import LatestWindows
from datamodules.windows.loaders import InOrder
from lightning_app.cluster.ranks import Ranks
from lightning_app.predict.daily import run_daily
from lightning_app.predict.outputs import alarms_until, write_alarms, writer_for
from lightning_app.predict.weights import Weights
from lightning_app.report.console import Console
from lightning_app.run.folder import RunFolder
from lightning_app.run.options import PredictOptions
from lightning_app.run.spec import RunSpec
from lightning_app.run.stages import with_stages
from lightning_app.run.trainer import listed, make_trainer, quiet_lightning
from models.core.checkpoint import Checkpoint, read_checkpoint, restore_weights
from models.core.pipeline import Pipeline
from models.core.stages import Stage
from models.core.transfer import untrained_copy
from models.forecaster import Forecaster


def scored_checkpoint(path: str | Path, checkpoint: Checkpoint) -> Checkpoint | None:
    """For a run's final checkpoint, the contents of the one that the run's scores come from."""
    scored = RunFolder.scored_beside(path, checkpoint)
    return None if scored is None else read_checkpoint(scored)


def predict(spec: RunSpec, console: Console, scored: Checkpoint | None, sink: ForecastSink | None = None) -> None:
    """Make the forecasts that the options ask for, and write the outputs.

    Args:
        spec: The model with its weights, their checkpoint, the table to forecast from, and what to forecast.
        console: Where the notes and warnings go.
        scored: The same run's scored checkpoint. A backtest takes it for the rows that the model has learnt from.
        sink: Takes the forecasts. Without one, they go to a file.
    """
    options, given = cast(PredictOptions, spec.options), listed(spec.trainer.get("callbacks"))
    writer = writer_for(options, spec.data, required=sink is None)
    sinks = [each for each in (*given, writer, sink) if isinstance(each, ForecastSink)]
    callbacks = [each for each in (*spec.stages, *given) if not isinstance(each, ForecastSink)]
    ranks = Ranks(spec.trainer_settings) if spec.trainer else None
    is_first = ranks is None or ranks.rank == 0
    if not (options.state or options.report):
        if ranks is not None:
            ranks.agree(lambda: None)
        with torch.no_grad(), memory_explained(), joined(sinks):
            notes, warnings = _forecast(spec, scored, callbacks, sinks)
    elif is_first:  # one window at a time needs no other rank
        stages = [each for each in callbacks if isinstance(each, Stage)]
        weights = Weights(spec.model.eval(), spec.checkpoint or {}, Path(spec.ckpt_path or "").absolute(), stages.copy)
        notes, warnings = run_daily(weights, spec.data, options, sinks)
    if is_first:
        console.remarks([*spec.notes, *notes], warnings)
        if writer is not None and writer.path is not None:
            console.line(f"Forecast: {writer.path.absolute()} ({writer.rows:,} rows)")


def _forecast(
    spec: RunSpec, scored: Checkpoint | None, given: list[Callback], sinks: list[ForecastSink]
) -> tuple[list[str], list[str]]:
    """Take each wanted origin through the model and its stages to the sinks, and return notes and warnings."""
    model, checkpoint, data, options = spec.model, spec.checkpoint, spec.data, cast(PredictOptions, spec.options)
    legs = [(model, checkpoint)]
    if options.backtest and scored is not None and (model.learns or options.experts):
        restore_weights(earlier := untrained_copy(model), scored, None)
        legs.insert(0, (earlier.to(model.device).eval(), scored))
    notes: list[str] = []
    warnings: list[str] = []
    passes: list[LatestWindows] = []
    alarms: list[pd.DataFrame] = []
    for own, stored in legs:
        callbacks = with_stages(given, options, stored)
        data.trainer = _trainer(spec, own, stored or {}, [*callbacks, *sinks]) if spec.trainer else None
        data.ask(options.backtest, options.at, options.irregular, options.lead_in)
        data.request = replace(data.request, successor=None if own is model else model.info)
        own.attach(data, callbacks, "predict")
        passes.append(windows := cast(LatestWindows, (loader := data.predict_dataloader()).windows))
        own.require_network(windows.nodes, windows.graph.index)
        if own is model:
            notes += _backtest_notes(passes, data.title)
        if len(windows):
            _walk(own, callbacks, loader, sinks, data.trainer)
            findings = gather_findings(callbacks)
            notes, warnings = (
                [*notes, *windows.notes, *findings.notes],
                [*warnings, *windows.warnings, *findings.warnings],
            )
            if options.alarms:
                alarms.append(Alarms.of(windows.times, alarms_until(windows, windows.origins[-1], callbacks)).table())
    if options.alarms and (data.trainer is None or data.trainer.is_global_zero):
        write_alarms(Path(options.alarms), alarms)
    return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))


def _trainer(spec: RunSpec, model: Forecaster, checkpoint: Checkpoint, callbacks: list[Callback]) -> Trainer:
    for callback in callbacks:
        if state := checkpoint.get("callbacks", {}).get(callback.state_key):
            callback.load_state_dict(state)
    with quiet_lightning():
        return make_trainer(spec.trainer_settings | {"logger": False}, callbacks, trains=False)


def _walk(
    model: Forecaster, callbacks: list[Callback], loader: InOrder, sinks: list[ForecastSink], trainer: Trainer | None
) -> None:
    """Loop over the batches. A Trainer takes the same step, with its devices, its precision and its hooks."""
    if trainer is not None:
        with quiet_lightning():
            trainer.predict(model, loader, return_predictions=False)
        if not sum(trainer.num_predict_batches):
            raise UserError("no forecast was made", "leave out the --trainer flags that limit the batches")
        return
    pipeline = Pipeline(callbacks, model, loader, "predict")
    for sink in sinks:
        sink.begin_pass(loader.windows)
    for batch in loader:
        batch = batch.to(model.device)
        made = pipeline(pipeline.own_forecast(batch), batch).as_readings(batch)
        for sink in sinks:
            sink.add(made, batch)


def _backtest_notes(passes: list[LatestWindows], title: str) -> list[str]:
    """Which origins were left out, and which go to the scored weights. Refuse where none can be checked."""
    first = passes[0]
    run_start = np.append(first.run_start, -1)
    if first.left_out and not any((run_start[each.origins + 1] == run_start[each.origins]).any() for each in passes):
        raise UserError(
            "the model learnt from all these rows, so its forecasts of them would look better than real ones",
            "give later rows, or the run's folder as --ckpt_path; `shiftcast crossval` scores earlier periods",
            file=title,
        )
    notes = [f"The backtest leaves out {first.left_out:,} origins, whose targets the model learnt from."]
    notes *= bool(first.left_out)
    if len(passes) > 1 and len(first):
        notes.append(
            f"The run's best.ckpt makes the {len(first):,} forecasts from {first.times[first.origins[0]]} to "
            f"{first.times[first.origins[-1]]}, since its final weights have learnt from those rows."
        )
    return notes

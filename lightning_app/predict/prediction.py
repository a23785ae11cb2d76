"""The steps of `predict` that are the same with and without a Trainer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from lightning.pytorch import Callback

from callbacks.evaluation.findings import gather_findings
from callbacks.online.alarms import ALARM_COLUMNS, Alarms
from callbacks.online.monitor import ShiftMonitor
from callbacks.output.forecast_writer import ForecastWriter
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.machine.export import write_csv
from datamodules.machine.outputs import begins_with, require_kind, require_no_input
from datamodules.windows.latest import LatestWindows
from datamodules.windows.loaders import InOrder
from lightning_app.run.folder import RunFolder
from lightning_app.run.options import PredictOptions
from models.core.checkpoint import Checkpoint, read_checkpoint, restore_weights
from models.core.transfer import untrained_copy
from models.forecaster import Forecaster

Walk: TypeAlias = Callable[[InOrder], None]


def writer_for(options: PredictOptions, data: NetworkDataModule, required: bool) -> ForecastWriter | None:
    """Check the outputs, and make what writes `--output` and `--plot`. A `required` file has a default name."""
    output = options.output or (Path(options.run_dir or "", "forecast.csv") if required else None)
    files = {"--output": output} | {
        f"--{name}": getattr(options, name) for name in ("plot", "alarms", "report", "state")
    }
    taken: dict[Path, str] = {}
    for flag, file in files.items():
        if file:
            require_no_input(Path(file), data.input_files(), flag)
            if (other := taken.setdefault(Path(file).resolve(), flag)) != flag:
                raise UserError(f"{other} and {flag} name the same file", "give each its own", file=file)
    if options.alarms:
        _require_alarms_file(Path(options.alarms), options)
    return ForecastWriter(output, options.plot, options.overwrite) if output or options.plot else None


def _require_alarms_file(path: Path, options: PredictOptions) -> None:
    if not options.monitor:
        raise UserError("--alarms needs the shift monitor", "add --monitor true")
    if path.suffix.lower() != ".csv":
        raise UserError("alarms are written as CSV", "end --alarms in .csv", file=path)
    if not options.overwrite:
        require_kind(path, "alarms", begins_with(*ALARM_COLUMNS), "--alarms")


def write_alarms(path: Path, tables: list[pd.DataFrame]) -> None:
    """Write the alarms of one or more passes. Where passes overlap, an alarm stands once."""
    alarms = pd.concat(tables or [pd.DataFrame(columns=ALARM_COLUMNS)]).drop_duplicates(list(ALARM_COLUMNS[:-1]))
    write_csv(alarms.assign(time=alarms.time.map(str), severity=alarms.severity.astype(float).round(4)), path)


def scored_checkpoint(path: str | Path, checkpoint: Checkpoint) -> Checkpoint | None:
    """For a run's final checkpoint, the contents of the one that the run's scores come from."""
    scored = RunFolder.scored_beside(path, checkpoint)
    return None if scored is None else read_checkpoint(scored)


def forecast(
    model: Forecaster,
    checkpoint: Checkpoint | None,
    scored: Checkpoint | None,
    data: NetworkDataModule,
    options: PredictOptions,
    forecaster: Callable[[Forecaster, Checkpoint | None], tuple[Sequence[Callback], Walk]],
) -> tuple[list[str], list[str]]:
    """Make the forecasts that the options ask for, and return notes and warnings.

    Args:
        model: The model, with its weights.
        checkpoint: Where those come from.
        scored: The same run's scored checkpoint. A backtest takes it for the rows that the model has learnt from.
        data: The table to forecast from.
        options: What to forecast.
        forecaster: For a model and its checkpoint, gives the callbacks, and what takes them through a loader.
    """
    legs = [(model, checkpoint)]
    if options.backtest and scored is not None and model.needs().learns:
        restore_weights(earlier := untrained_copy(model), scored, None)
        legs.insert(0, (earlier.to(model.device).eval(), scored))
    notes: list[str] = []
    warnings: list[str] = []
    passes: list[LatestWindows] = []
    alarms: list[pd.DataFrame] = []
    for own, stored in legs:
        callbacks, walk = forecaster(own, stored)
        data.ask(options.backtest, options.at, options.irregular, options.lead_in)
        data.request = replace(data.request, successor=None if own is model else model.info)
        own.attach(data, callbacks, "predict")
        passes.append(windows := cast(LatestWindows, (loader := data.predict_dataloader()).windows))
        own.require_network(windows.nodes, windows.graph.index)
        if own is model:
            notes += _backtest_notes(passes, data.title)
        if len(windows):
            walk(loader)
            findings = gather_findings(callbacks)
            notes, warnings = (
                [*notes, *windows.notes, *findings.notes],
                [*warnings, *windows.warnings, *findings.warnings],
            )
            for monitor in (each for each in callbacks if options.alarms and isinstance(each, ShiftMonitor)):
                alarms.append(Alarms.of(windows.times, monitor.watch(windows, windows.origins[-1])).table())
    if options.alarms and (data.trainer is None or data.trainer.is_global_zero):
        write_alarms(Path(options.alarms), alarms)
    return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))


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

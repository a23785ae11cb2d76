"""The files that `predict` writes."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from lightning.pytorch import Callback

from callbacks.online.alarms import ALARM_COLUMNS, Found
from callbacks.online.monitor import ShiftMonitor
from callbacks.online.paths import JointPaths
from callbacks.output.forecast_writer import ForecastWriter
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.machine.export import write_csv
from datamodules.machine.outputs import begins_with, require_kind, require_no_input
from datamodules.windows.gather import Windows
from lightning_app.run.options import PredictOptions


def writer_for(options: PredictOptions, data: NetworkDataModule, required: bool) -> ForecastWriter | None:
    """Check the outputs, and make what writes `--output` and `--plot`. A `required` file has a default name."""
    output = options.output or (Path(options.run_dir or "", "forecast.csv") if required else None)
    files = {"--output": output} | {
        f"--{name}": getattr(options, name) for name in ("plot", "alarms", "report", "state")
    }
    taken: dict[Path, str] = {}
    for flag, file in files.items():
        if file:
            require_no_input(Path(file), [*data.input_files(), *options.input_files()], flag)
            if (other := taken.setdefault(Path(file).resolve(), flag)) != flag:
                raise UserError(f"{other} and {flag} name the same file", "give each its own", file=file)
    if options.alarms:
        _require_alarms_file(Path(options.alarms), options)
    return ForecastWriter(output, options.plot, options.overwrite) if output or options.plot else None


def _require_alarms_file(path: Path, options: PredictOptions) -> None:
    if not (options.monitor or options.alarm_chance):
        raise UserError("--alarms needs the shift monitor or --alarm_chance", "add --monitor true")
    if path.suffix.lower() != ".csv":
        raise UserError("alarms are written as CSV", "end --alarms in .csv", file=path)
    if not options.overwrite:
        require_kind(path, "alarms", begins_with(*ALARM_COLUMNS), "--alarms")


def alarms_until(windows: Windows, row: int, stages: Sequence[Callback]) -> list[Found]:
    """Those of the monitor and of coming exceedances, since the last call."""
    found = [alarm for each in stages if isinstance(each, ShiftMonitor) for alarm in each.watch(windows, row)]
    return found + [alarm for each in stages if isinstance(each, JointPaths) for alarm in each.take_alarms()]


def write_alarms(path: Path, tables: list[pd.DataFrame]) -> None:
    """Write the alarms of one or more passes. Where passes overlap, an alarm stands once."""
    alarms = pd.concat(tables or [pd.DataFrame(columns=ALARM_COLUMNS)]).drop_duplicates(list(ALARM_COLUMNS[:-1]))
    write_csv(alarms.assign(time=alarms.time.map(str), severity=alarms.severity.astype(float).round(4)), path)

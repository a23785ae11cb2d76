"""The settings of one `fit`, from which `crossval` and `tune` make many runs."""

import json
import re
import shutil
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.series import Series
from datamodules.storage import is_writable, write_text
from datamodules.tables import TABLES
from lightning_app.cli import ShiftcastCLI
from lightning_app.objects import flatten, separate
from lightning_app.ranks import Ranks
from lightning_app.run import Run
from lightning_app.run_folder import RunFolder
from lightning_app.run_identity import INCIDENTAL, differences, readings_digest, settings_of, short_digest
from lightning_app.run_start import keep_tables
from lightning_app.trainer import listed
from lightning_app.voice import Voice
from models.forecaster import Forecaster

_SHARED = {"trainer.logger", *(f"data.{name}" for name in TABLES)}  # objects that no run changes
# What may differ between the machines that share a study, or between a start and its resumption.
_INCIDENTAL = INCIDENTAL | {"data.series", "data.edges", "trainer.accelerator", "trainer.devices"}


class _Mute(Voice):
    def remarks(self, notes: Sequence[str], doubts: Sequence[str]) -> None:
        """The data's remarks were made once, before the first run."""


@dataclass(eq=False)
class Recipe:
    """Flags of the command, or keyword arguments from Python. Each run gets its own copy of the objects among those."""

    flags: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.options = flatten(self.options)
        names = [*self.options, *(word[2:].partition("=")[0] for word in self.flags if word.startswith("--"))]
        self.named_flags = {name.replace(".init_args", "") for name in names}
        if isinstance(model := self.options.get("model"), Forecaster):
            own = {f"model.{name}": value for name, value in model.init_args.items()}
            self.options = own | self.options | {"model": type(model)}

    def run(self, changes: dict[str, Any] | None = None, callbacks: Sequence[Callback] = ()) -> Run:
        """A silent run of `fit` on one device, with some flags changed. It seeds the process, as the command does."""
        run = self._parse(changes or {}, {"trainer": {"devices": 1, "enable_progress_bar": False}})
        run.trainer_settings["callbacks"] = [*listed(run.trainer_settings.get("callbacks")), *callbacks]
        run.voice, run.resume_with = _Mute(verbose=False), "the same command"
        return run

    def config(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The resolved config of `fit`, with some flags changed."""
        return self._parse(changes, {}).config

    def _parse(self, changes: dict[str, Any], defaults: dict[str, Any]) -> Run:
        options = {name: value if name in _SHARED else deepcopy(value) for name, value in self.options.items()}
        flags, objects = separate(options | changes)
        objects.defaults = defaults
        return ShiftcastCLI("fit", [*self.flags, *flags], execute=False, objects=objects).run

    def checked(self, command: str, voice: Voice) -> tuple[Run, Series, Graph]:
        """The unchanged run and its data, once the settings are known to suit `command`."""
        run = self.run()
        if run.ckpt_path is not None:
            raise UserError(
                f"`{command}` trains its own models, so it takes no --ckpt_path",
                "give the run's settings with --config <run folder>/config.yaml, or its weights with --init_from",
            )
        devices, machines = (run.trainer_settings.get(name, 1) for name in ("devices", "num_nodes"))
        if machines != 1 or (len(devices) if isinstance(devices, list) else devices) not in (1, "1"):
            raise UserError(
                f"`{command}` trains each model on one device",
                "start the same command once for each device, as with --trainer.devices [1]: they share the work",
            )
        Ranks(run.trainer_settings)  # refuses wrong --trainer flags before --overwrite removes anything
        series, graph = run.data.load()
        voice.remarks([*run.notes, *series.notes, *graph.notes], [*series.warnings, *graph.warnings])
        return run, series, graph

    def keep_tables(self, run: Run, folder: Path) -> None:
        """Save the tables that came from memory once, so that no run needs a copy of its own."""
        self.options |= {f"data.{name}": path for name, path in keep_tables(run.data, RunFolder(folder)).items()}


def identity(run: Run, series: Series, graph: Graph, **own: Any) -> dict[str, Any]:
    """What must stay the same for finished work to count: the readings, the links and the settings."""
    found = {"the readings or links": readings_digest(series, graph), **{f"--{k}": value for k, value in own.items()}}
    return json.loads(json.dumps(found | settings_of(run.config, _INCIDENTAL)))


def require_same(before: dict[str, Any], now: dict[str, Any], where: object, fix: str) -> None:
    """Refuse to go on with work that was begun for another `identity`."""
    if changed := differences(before, now):
        raise UserError(f"holds work that differs in {', '.join(changed[:5])}", fix, file=where)


def claim_folder(
    command: str, run_dir: str | Path | None, run: Run, wanted: dict[str, Any], overwrite: bool, outputs: Sequence[str]
) -> Path:
    """The command's folder. Its default name follows from the work, so the same command goes on where it stopped.

    Args:
        command: crossval or tune.
        run_dir: The folder that the user named.
        run: The unchanged run.
        wanted: The work's `identity`.
        overwrite: Remove the earlier work there.
        outputs: The names of the command's files and folders.
    """
    digest = short_digest(wanted)
    folder = Path(run_dir or Path("runs", re.sub(r"[^\w-]+", "-", run.name).lower(), f"{command}-{digest}"))
    record = folder / f"{command}.json"
    if not is_writable(folder):
        raise UserError("the folder cannot be written", "choose another --run_dir", file=folder)
    if (theirs := [folder / name for name in outputs if (folder / name).exists()]) and not record.exists():
        raise UserError(f"`{command}` would replace this", "choose another --run_dir", file=theirs[0])
    if record.exists() and overwrite:
        for path in (folder / name for name in outputs):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    elif record.exists():
        before = json.loads(record.read_text(encoding="utf-8"))
        require_same(before, wanted, folder, "choose another --run_dir, or add --overwrite to begin anew")
    write_text(record, json.dumps(wanted, indent=1) + "\n")
    return folder

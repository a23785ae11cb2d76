"""The settings of one `fit`, from which `crossval` and `tune` make many runs."""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.machine.outputs import begins_with, require_kind, require_no_input
from datamodules.machine.storage import is_writable, write_text
from datamodules.series import Series
from datamodules.tables import TABLES
from lightning_app.cli.given import Given, flatten
from lightning_app.cli.lightning_cli import ShiftcastCLI
from lightning_app.cluster.ranks import Ranks
from lightning_app.report.console import Console, Mute
from lightning_app.run import identity as run_identity
from lightning_app.run.commands import Run
from lightning_app.run.folder import RunFolder
from lightning_app.run.identity import INCIDENTAL, READINGS, TIMES, Identity, differences, input_files, short_digest
from lightning_app.run.start import keep_tables
from lightning_app.run.stored_work import changes_in_record
from lightning_app.run.trainer import listed
from models.forecaster import Forecaster

_DEFAULTS = {"trainer": {"devices": 1, "enable_progress_bar": False}, "refit": False}
_SHARED = {"trainer.logger", *(f"data.{name}" for name in TABLES)}  # objects that no run changes
# What may differ between the machines that share a study, or between a start and its resumption.
_INCIDENTAL = INCIDENTAL | {"trainer.accelerator", "trainer.devices"}
_CONTINUES = (
    "continues"  # the digest of a format-2 identity whose inputs were shown to be these. A study keeps its own.
)
_KINDS: dict[str, Callable[[Path], bool]] = {
    "results.csv": begins_with("fold", "cut", "forecasts"),
    "summary.csv": begins_with("forecaster", "folds"),
    "report.html": lambda path: b"<h2>MAE in each fold</h2>" in path.read_bytes(),
    "trials.csv": begins_with("trial", "state"),
    "best.yaml": lambda path: path.read_bytes().startswith(b"# Trial "),
}


@dataclass(eq=False)
class Recipe:
    """Flags of the command, or keyword arguments from Python. Each run gets its own copy of the objects among those."""

    flags: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.options = flatten(self.options)
        self._stamps: dict[str, tuple[int, int] | None] = {}  # of the input files, once they are `checked`
        self._identity: Identity = {}
        self.named_flags = Given(flags=self.flags, values=self.options).names
        if isinstance(model := self.options.get("model"), Forecaster):
            own = {f"model.{name}": value for name, value in model.init_args.items()}
            self.options = own | self.options | {"model": type(model)}

    def run(self, changes: dict[str, Any] | None = None, callbacks: Sequence[Callback] = ()) -> Run:
        """A silent run of `fit` on one device, with some flags changed. It seeds the process, as the command does."""
        self._require_unchanged()
        run = self._parse(changes or {}, _DEFAULTS)
        run.trainer_settings["callbacks"] = [*listed(run.trainer_settings.get("callbacks")), *callbacks]
        run.console, run.resume_with = Mute(verbose=False), "the same command"
        return run

    def config(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The resolved config of `fit`, with some flags changed."""
        return self._parse(changes, {}).config

    def _parse(self, changes: dict[str, Any], defaults: dict[str, Any]) -> Run:
        options = {name: value if name in _SHARED else deepcopy(value) for name, value in self.options.items()}
        return ShiftcastCLI("fit", Given.of(self.flags, options | changes), defaults).run

    def checked(self, command: str, console: Console) -> tuple[Run, Series, Graph]:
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
        self._stamps = {file: _stamp(file) for file in (*input_files(run), *map(str, run.spec.config_files))}
        series, graph = run.data.load()
        self._identity = identity(run, series, graph)
        console.remarks([*run.notes, *series.notes, *graph.notes], [*series.warnings, *graph.warnings])
        return run, series, graph

    def _require_unchanged(self) -> None:
        """Every run reads the files again, and its score must belong to the inputs that the work began with."""
        if (stamps := {file: _stamp(file) for file in self._stamps}) == self._stamps:
            return
        run = self._parse({}, _DEFAULTS)
        if changed := differences(self._identity, identity(run, *run.data.load())):
            fix = "run the command again, on a copy of any file that is written to meanwhile"
            raise UserError(f"{', '.join(changed[:5])} changed while the command ran", fix)
        self._stamps = stamps

    def keep_tables(self, run: Run, folder: Path) -> None:
        """Save the tables that came from memory once, so that no run needs a copy of its own."""
        self.options |= {f"data.{name}": path for name, path in keep_tables(run.data, RunFolder(folder)).items()}


def _stamp(file: str) -> tuple[int, int] | None:
    return ((state := os.stat(file)).st_size, state.st_mtime_ns) if os.path.exists(file) else None


def identity(run: Run, series: Series, graph: Graph, **own: Any) -> Identity:
    """What must stay the same for finished work to count. `own` are the command's own flags."""
    return run_identity.identity(run, series, graph, _INCIDENTAL, **own)


def require_same(before: Identity, now: Identity, where: object, fix: str) -> None:
    """Refuse to go on with work that was begun for another identity."""
    if now.get(_CONTINUES) != short_digest(before):
        _refuse(changes_in_record(_plain(before), _plain(now)), where, fix)


def claim_folder(
    command: str,
    run_dir: str | Path | None,
    run: Run,
    wanted: Identity,
    overwrite: bool,
    outputs: Sequence[str],
    inputs: Iterable[str | Path] = (),
) -> Path:
    """The command's folder. Its default name follows from the work, so the same command goes on where it stopped.

    Args:
        command: crossval or tune.
        run_dir: The folder that the user named.
        run: The unchanged run.
        wanted: The work's identity. It is told of any work of format 2 that it continues.
        overwrite: Remove the earlier work there.
        outputs: The names of the command's files and folders.
        inputs: The files that the command reads, beside the run's configs, data and weights.
    """
    folder = Path(run_dir) if run_dir else _default_folder(command, run, wanted)
    record, paths = folder / f"{command}.json", [folder / name for name in outputs]
    if not is_writable(folder):
        raise UserError("the folder cannot be written", "choose another --run_dir", file=folder)
    read = [*inputs, *run.spec.config_files, *input_files(run)]
    before = _read_record(record)
    for path in (record, *paths):
        if not path.is_dir():
            require_no_input(path, read, "--run_dir")
            if not overwrite:
                is_ours = _KINDS.get(path.name, lambda _: before is not None)
                require_kind(path, f"output of `{command}`", is_ours, "--run_dir")
        elif before is None or (overwrite and any(path.resolve() in Path(each).resolve().parents for each in read)):
            what = "this folder, which it did not make" if before is None else "an input in this folder"
            raise UserError(f"`{command}` would replace {what}", "choose another --run_dir", file=path)
    if overwrite:
        for path in paths:
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    elif before is not None:
        fix = "choose another --run_dir, or add --overwrite to begin anew"
        _refuse(_changes(before, wanted, run, folder), folder, fix)
        if earlier := before.get(_CONTINUES) if TIMES in before else short_digest(before):
            wanted[_CONTINUES] = earlier
    write_text(record, json.dumps(wanted, indent=1) + "\n")
    return folder


def _default_folder(command: str, run: Run, wanted: Identity) -> Path:
    """The one that is named for this work, unless a version that named it otherwise has begun it."""
    named = Path("runs", re.sub(r"[^\w-]+", "-", run.name).lower(), f"{command}-{short_digest(wanted)}")
    for record in () if named.exists() else sorted(named.parent.glob(f"{command}-*/{command}.json")):
        if (before := _read_record(record)) is not None and not _changes(before, wanted, run, record.parent):
            return record.parent
    return named


def _read_record(path: Path) -> Identity | None:
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return found if isinstance(found, dict) and READINGS in found else None


def _changes(before: Identity, now: Identity, run: Run, folder: Path) -> list[str]:
    return changes_in_record(_plain(before), _plain(now), run, folder.glob("*/*/checkpoints/last.ckpt"))


def _plain(identity: Identity) -> Identity:
    return {key: value for key, value in identity.items() if key != _CONTINUES}


def _refuse(changed: list[str], where: object, fix: str) -> None:
    if changed:
        raise UserError(f"holds work that differs in {', '.join(changed[:5])}", fix, file=where)

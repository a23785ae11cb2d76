"""The folder that holds one run."""

import itertools
import json
import re
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from datamodules.errors import UserError
from datamodules.machine.locks import Busy, Lock
from datamodules.machine.outputs import require_no_input
from datamodules.machine.storage import atomic, is_writable, write_text, writing

_CONFIG_HEADING = "# The resolved settings of a Shiftcast run.\n"


@dataclass(frozen=True)
class RunFolder:
    """The paths of a run's files."""

    path: Path

    @classmethod
    def fresh(cls, name: str, tag: str = "") -> "RunFolder":
        """runs/<name>/<time><tag>, which no other run has."""
        stem = _runs_of(name) / time.strftime("%Y-%m-%d_%H-%M-%S")
        for attempt in itertools.count(1):
            path = stem.with_name(f"{stem.name}{tag}" if attempt == 1 else f"{stem.name}{tag}_{attempt}")
            with writing(path):
                try:
                    path.mkdir(parents=True)
                    break
                except FileExistsError:
                    continue
        return cls(path)

    @classmethod
    def latest(cls, name: str, tag: str) -> "RunFolder | None":
        """The last folder that `fresh` made with this name and tag."""
        found = [path for path in _runs_of(name).glob("*") if tag in path.name]
        return cls(max(found)) if found else None

    @classmethod
    def of_checkpoint(cls, checkpoint: Path) -> "RunFolder | None":
        """The run that a checkpoint lies in, if it lies in one."""
        folder = checkpoint.absolute().parent
        return cls(folder.parent) if folder.name == "checkpoints" else None

    @classmethod
    def checkpoint_at(cls, path: Path) -> Path:
        """The checkpoint that a path stands for: itself, or a run folder's final one, or else its best."""
        if not path.is_dir():
            return path
        return cls(path).final if cls(path).final.exists() else cls(path).best

    @classmethod
    def scored_beside(cls, path: str | Path, checkpoint: dict[str, Any]) -> Path | None:
        """For a run's final checkpoint, the run's best one, if it still lies beside it."""
        folder = cls.of_checkpoint(Path(path))
        ours = folder is not None and Path(path).name == folder.final.name and checkpoint.get("refitted")
        return folder.best if folder is not None and ours and folder.best.exists() else None

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def best(self) -> Path:
        return self.checkpoints / "best.ckpt"

    @property
    def last(self) -> Path:
        return self.checkpoints / "last.ckpt"

    @property
    def final(self) -> Path:
        return self.checkpoints / "final.ckpt"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.json"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def tables(self) -> Path:
        return self.path / "tables"

    @property
    def own_tables(self) -> list[Path]:
        """The tables that the folder's finished run wrote."""
        try:
            names = json.loads(self.metrics.read_text(encoding="utf-8"))["tables"]
        except (OSError, ValueError, KeyError):
            names = []
        return [self.tables / Path(name).name for name in names]

    @property
    def curves(self) -> list[Path]:
        return list(self.path.glob("tensorboard/events.out.tfevents.*"))

    @property
    def lightning_checkpoints(self) -> list[Path]:
        """What Lightning's own requeueing saved. No run reads these."""
        return list(self.path.glob("hpc_ckpt_*.ckpt"))

    @property
    def holds_results(self) -> bool:
        return any(file.exists() for file in (self.metrics, self.report, self.best, self.last, self.final))

    @property
    def saved_at(self) -> int:
        """When training or refitting last saved its work, in nanoseconds."""
        return max((file.stat().st_mtime_ns for file in (self.last, self.final) if file.exists()), default=0)

    def same_as(self, other: "RunFolder | None") -> bool:
        return other is not None and self.path.resolve() == other.path.resolve()

    @contextmanager
    def locked(self, wait: float = 0) -> Iterator[bool]:
        """Keep other runs out, and yield whether the file system can. A killed process loses its lock."""
        if not is_writable(self.path):
            raise UserError("the run folder cannot be written", "choose another --run_dir", file=self.path)
        made, file = not self.path.exists(), self.path / ".running"
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = (lock := Lock(file, wait)).acquire()
        except Busy:
            fix = "wait for it to end, stop it, or choose another --run_dir"
            raise UserError("another run is using this folder", fix, file=self.path) from None
        try:
            yield held
        finally:
            with suppress(OSError):
                file.unlink()
            lock.release()
            with suppress(OSError):
                if made:  # and it is still empty
                    self.path.rmdir()

    def require_free(self, overwrite: bool, changed: Sequence[str] = ()) -> None:
        """Refuse a folder whose results the user has not asked to replace. `changed` is how its run differs."""
        if self.metrics.exists() and not overwrite:
            raise UserError("holds a finished run", "choose another --run_dir, or add --overwrite", file=self.path)
        if self.best.exists() and not overwrite:
            raise UserError(
                "holds an earlier run's checkpoints"
                + f", and that run differs in {', '.join(changed[:5])}" * bool(changed),
                f"resume with `shiftcast fit --ckpt_path {self.last}`, choose another --run_dir, or add --overwrite",
                file=self.path,
            )
        files = (self.config, self.report, self.last, self.final)
        if not (overwrite or self.has_our_config()) and (theirs := [file for file in files if file.exists()]):
            raise UserError("a run would replace this file", "choose another --run_dir", file=theirs[0])

    def require_apart_from(self, inputs: Sequence[str], configs: Sequence[Path]) -> None:
        """Refuse a folder in which a run would replace one of its inputs, whatever --overwrite says."""
        for file in (self.config, self.report, self.metrics, *self.own_tables):
            require_no_input(file, inputs, "--run_dir")
        if not self.has_our_config():  # a run may repeat itself from its own
            require_no_input(self.config, configs, "--run_dir")

    def write_config(self, config: dict[str, Any]) -> None:
        write_text(self.config, _CONFIG_HEADING + yaml.safe_dump(config, sort_keys=False))

    def has_our_config(self) -> bool:
        return self.config.exists() and self.config.read_bytes().startswith(_CONFIG_HEADING.encode())

    def unfinish(self, keep_final: bool = False) -> None:
        """Remove what follows training: the scores, the report, the final model and the tables of metrics.json."""
        self.remove(*([] if keep_final else [self.final]), self.metrics, self.report, *self.own_tables)

    def clear(self, others: Sequence[Path] | None = None) -> None:
        """Remove an earlier run's results and checkpoints, and its `others`: by default all curves."""
        self.unfinish()
        self.remove(self.last, self.best, *(self.curves if others is None else others))

    def remove(self, *files: Path) -> None:
        with writing(self.path):
            for file in files:
                file.unlink(missing_ok=True)

    def inherit_best(self, earlier: "RunFolder") -> None:
        """Start from the best checkpoint of the run that this one continues."""
        if earlier.best.exists():
            with atomic(self.best) as scratch:
                shutil.copyfile(earlier.best, scratch)


def _runs_of(name: str) -> Path:
    return Path("runs", re.sub(r"[^\w-]+", "-", name).strip("-").lower())

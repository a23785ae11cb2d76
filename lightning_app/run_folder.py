"""The folder that holds one run."""

import itertools
import json
import re
import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from datamodules.errors import UserError
from datamodules.storage import atomic, is_writable, write_text, writing

_CONFIG_HEADING = "# The resolved settings of a Shiftcast run.\n"


@dataclass(frozen=True)
class RunFolder:
    """The paths of a run's files."""

    path: Path

    @classmethod
    def fresh(cls, name: str) -> "RunFolder":
        """runs/<name>/<time>, which no other run has."""
        stem = Path("runs", re.sub(r"[^\w-]+", "-", name).strip("-").lower(), time.strftime("%Y-%m-%d_%H-%M-%S"))
        for attempt in itertools.count(1):
            path = stem if attempt == 1 else stem.with_name(f"{stem.name}_{attempt}")
            with writing(path):
                try:
                    path.mkdir(parents=True)
                    break
                except FileExistsError:
                    continue
        return cls(path)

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

    def same_as(self, other: "RunFolder | None") -> bool:
        return other is not None and self.path.resolve() == other.path.resolve()

    def require_free(self, overwrite: bool) -> None:
        """Refuse a folder that cannot be written, or whose results the user has not asked to replace."""
        if not is_writable(self.path):
            raise UserError("the run folder cannot be written", "choose another --run_dir", file=self.path)
        if self.metrics.exists() and not overwrite:
            raise UserError("holds a finished run", "choose another --run_dir, or add --overwrite", file=self.path)
        if self.best.exists() and not overwrite:
            raise UserError(
                "holds an earlier run's checkpoints",
                f"resume with `shiftcast fit --ckpt_path {self.last}`, choose another --run_dir, or add --overwrite",
                file=self.path,
            )
        if not (overwrite or self._has_our_config()) and (
            theirs := [file for file in (self.config, self.report) if file.exists()]
        ):
            raise UserError("a run would replace this file", "choose another --run_dir", file=theirs[0])

    def write_config(self, config: dict[str, Any]) -> None:
        write_text(self.config, _CONFIG_HEADING + yaml.safe_dump(config, sort_keys=False))

    def _has_our_config(self) -> bool:
        return self.config.exists() and self.config.read_bytes().startswith(_CONFIG_HEADING.encode())

    def unfinish(self) -> None:
        """Remove what follows training: the scores, the report, the final model and the tables of metrics.json."""
        try:
            tables = json.loads(self.metrics.read_text(encoding="utf-8"))["tables"]
        except (OSError, ValueError, KeyError):
            tables = []
        self._remove(self.metrics, self.report, self.final, *(self.tables / Path(name).name for name in tables))

    def clear(self) -> None:
        """Remove an earlier run's results, checkpoints and curves."""
        self.unfinish()
        self._remove(self.best, self.last, *self.path.glob("tensorboard/events.out.tfevents.*"))

    def _remove(self, *files: Path) -> None:
        with writing(self.path):
            for file in files:
                file.unlink(missing_ok=True)

    def inherit_best(self, earlier: "RunFolder") -> None:
        """Start from the best checkpoint of the run that this one continues."""
        if earlier.best.exists():
            with atomic(self.best) as scratch:
                shutil.copyfile(earlier.best, scratch)

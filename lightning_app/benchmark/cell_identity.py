"""Whether the run in a cell's folder had the inputs and settings that the cell has."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from datamodules.errors import UserError
from datamodules.machine.storage import write_text
from lightning_app.benchmark.grid import Cell
from lightning_app.cli.config_files import read_config, split_configs
from lightning_app.run.folder import RunFolder

if TYPE_CHECKING:
    from lightning_app.run.commands import Run

ARGUMENTS, IDENTITY = "cell.json", "identity.json"
_SAVINGS = ("pictures", "monitor", "refit")  # a cell is there to measure, and needs none of these


def fit_flags(cell: Cell) -> list[str]:
    """The cell's flags, after some that switch off what its config files do not ask for."""
    configs = map(read_config, split_configs(list(cell.arguments))[0])
    asked = {key for config in configs for key, value in config.items() if value is not None}
    return [*(f"--{name}=false" for name in _SAVINGS if name not in asked), *cell.arguments]


def recorded(folder: Path, name: str) -> Any:
    """A cell's ARGUMENTS or IDENTITY, or None."""
    return json.loads((folder / name).read_text(encoding="utf-8")) if (folder / name).exists() else None


class Identities:
    """The identities of cells. The seeds of a method and a task share one reading of its files."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, str], dict[str, Any]] = {}
        self._files: dict[tuple[str, str], list[str | Path]] = {}
        self._unread: dict[tuple[str, str], Run] = {}  # parsed for their files alone. Parsing is most of the cost.

    def of(self, cell: Cell, fresh: bool = False) -> dict[str, Any]:
        """With `fresh`, from the files as they are at this moment."""
        from lightning_app.run.identity import identity

        if (key := (cell.task, cell.method)) not in self._known or fresh:
            run = self._unread.pop(key) if key in self._unread and not fresh else self._parse(cell)
            self._known[key] = identity(run, *run.data.load(), pictures=run.options.pictures)
        return self._known[key] | {"--seed_everything": cell.seed}

    def files(self, cell: Cell) -> list[str | Path]:
        """What a cell reads. One whose flags are wrong reads nothing."""
        try:
            if (cell.task, cell.method) not in self._files:
                self._unread[cell.task, cell.method] = self._parse(cell)
        except UserError:
            return []
        return self._files[cell.task, cell.method]

    def changes(self, cell: Cell, folder: Path) -> list[str]:
        """In what the work in a folder differs from a cell. Inputs that cannot be read raise their error."""
        if not (folder / ARGUMENTS).exists():
            return []
        from lightning_app.run.identity import differences

        if (before := recorded(folder, IDENTITY)) is not None:
            # Another cell may have written this one's starting weights since they were read.
            return differences(before, self.of(cell)) and differences(before, self.of(cell, fresh=True))
        if not (changed := self._changes_in_checkpoint(cell, RunFolder(folder))):
            self.record(cell, folder)
        return changed

    def record(self, cell: Cell, folder: Path) -> None:
        write_text(folder / IDENTITY, json.dumps(self.of(cell), indent=1) + "\n")

    def _changes_in_checkpoint(self, cell: Cell, folder: RunFolder) -> list[str]:
        """A cell of format 2 recorded its flags alone."""
        from lightning_app.run.identity import prepared_inputs
        from lightning_app.run.stored_work import changes_since
        from models.core.checkpoint import read_checkpoint

        changed = None
        for file in [file for file in (folder.last, folder.best) if file.exists()][:1]:
            run = self._parse(cell)
            changed = changes_since(read_checkpoint(file), file, run, prepared_inputs(run))
        return ["inputs that it has no record of"] if changed is None else changed

    def _parse(self, cell: Cell) -> "Run":
        from lightning_app.cli.lightning_cli import ShiftcastCLI
        from lightning_app.run.identity import input_files

        # The defaults take the place of those of a cluster's job, which no cell takes.
        run = ShiftcastCLI("fit", fit_flags(cell), {"refit": False}).run
        self._files[cell.task, cell.method] = [*run.spec.config_files, *input_files(run)]
        return run

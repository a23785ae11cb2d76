"""A benchmark's YAML file, expanded into cells."""

import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from datamodules.errors import UserError, some
from lightning_app.config_files import as_flags, find_config, lineage, read_config, suggestion
from lightning_app.report.score_table import frozen_name


@dataclass(frozen=True)
class Cell:
    """One run: a method on a task with a seed."""

    task: str
    method: str
    seed: int
    arguments: tuple[str, ...]

    @property
    def path(self) -> Path:
        """Its run folder within the benchmark's."""
        return Path("cells", _slug(self.task), _slug(self.method), f"seed{self.seed}")


@dataclass(kw_only=True)
class Grid:
    """Methods by tasks by seeds. docs/benchmarks.md describes the keys."""

    title: str
    methods: dict[str, dict[str, Any]]
    tasks: dict[str, dict[str, Any]] = field(default_factory=lambda: {"": {}})
    seeds: list[int] = field(default_factory=lambda: [0])
    flags: dict[str, Any] = field(default_factory=dict)
    metric: str = "mae"
    step: int | None = None
    channel: str | None = None
    domains: list[str] | None = None
    reference: str | None = None
    paper: dict[str, dict[str, float]] = field(default_factory=dict)
    note: str = ""

    def cells(self, beside: Path, extra: list[str]) -> list[Cell]:
        """Every cell, seed by seed, so that a partial benchmark covers all methods."""
        return [
            Cell(task, method, seed, (*self._arguments(task, method, beside), *extra, f"--seed_everything={seed}"))
            for seed in self.seeds
            for task in self.tasks
            for method in self.methods
        ]

    def _arguments(self, task: str, method: str, beside: Path) -> list[str]:
        layers = [dict(self.tasks[task]), dict(self.methods[method]), dict(self.flags)]
        preset = layers[0].pop("preset", task)
        configs = []
        for layer in layers:
            named = layer.pop("config", [])
            for name in (
                str(each).replace("{task}", preset) for each in (named if isinstance(named, list) else [named])
            ):
                found = find_config(name, beside)
                configs.append(f"--config={found.absolute() if found == beside / name else name}")
        chosen = as_flags({"model": model}) if (model := layers[1].pop("model", None)) else []
        return configs + chosen + [flag for layer in (layers[2], *layers[:2]) for flag in as_flags(layer)]


def read_grid(path: Path, quick: bool) -> Grid:
    """The grid of a file. With `quick`, the keys of its `quick` section replace the others."""
    settings: dict[str, Any] = {"title": path.stem}
    for file in lineage(path):
        settings |= read_config(file)
    settings.pop("extends", None)
    smaller = settings.pop("quick", None)
    if quick and not isinstance(smaller, dict):
        raise UserError("has no `quick` section", "add one, or leave out --quick", file=path)
    settings |= smaller if quick else {}
    known = [each.name for each in fields(Grid)]
    if unknown := [key for key in settings if key not in known]:
        fix = f"{suggestion(unknown[0], known)}a benchmark's keys are {', '.join(known)} and quick"
        raise UserError(f"a benchmark has no key {some(unknown)}", fix, file=path)
    for key in ("methods", "tasks"):
        settings[key] = _named_flags(settings.get(key, {"": {}} if key == "tasks" else None), key, path)
    grid = Grid(**settings)
    if not (isinstance(grid.seeds, list) and grid.seeds and all(isinstance(seed, int) for seed in grid.seeds)):
        raise UserError("`seeds` is no list of whole numbers", "write seeds: [0, 1, 2]", file=path)
    if grid.metric not in (metrics := ("mae", "rmse", "mape", "l1_relative")):
        raise UserError(f"`metric` is {grid.metric!r}", f"choose one of {', '.join(metrics)}", file=path)
    grid.reference = None if grid.reference is None else str(grid.reference)
    if grid.reference not in (None, *grid.methods, *map(frozen_name, grid.methods)):
        fix = f"{suggestion(str(grid.reference), grid.methods)}name one of {some(grid.methods, 20)}"
        raise UserError(f"the `reference` {grid.reference!r} is not among the methods", fix, file=path)
    grid.seeds = list(dict.fromkeys(grid.seeds))
    return grid


def _named_flags(entries: Any, key: str, path: Path) -> dict[str, dict[str, Any]]:
    """Each entry as flags. A bare string is a config; a list names tasks that need no flags, or presets as methods."""
    if isinstance(entries, list) and all(isinstance(name, str) for name in entries):
        entries = {name: name if key == "methods" else None for name in entries}
    if (
        not isinstance(entries, dict)
        or not entries
        or not all(isinstance(e, str | dict | None) for e in entries.values())
    ):
        raise UserError(f"`{key}` names nothing", f"write {key}: {{name: {{config: preset, flag: value}}}}", file=path)
    named = {str(name): {"config": e} if isinstance(e, str) else e or {} for name, e in entries.items()}
    if len({_slug(name).lower() for name in named}) < len(named):
        raise UserError(f"two {key} differ only in case or punctuation", "rename one: each needs a folder", file=path)
    return named


def _slug(name: str) -> str:
    return re.sub(r"[^\w+-]+", "_", name).strip("_") or "all"

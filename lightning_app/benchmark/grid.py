"""A benchmark's YAML file, expanded into cells."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from datamodules.errors import UserError, some, suggestion
from lightning_app.benchmark.view import View, listed
from lightning_app.cli.config_files import by_flag, find_config, lineage, read_config
from lightning_app.report.score_table import frozen_name

_RUN_KEYS = ("methods", "tasks", "seeds", "flags", "views")
_VIEW_KEYS = [each.name for each in fields(View)]
_SLICES = ("step", "channel", "rollout")  # they exclude each other, so a view that sets one inherits none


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

    methods: dict[str, dict[str, Any]]
    tasks: dict[str, dict[str, Any]]
    seeds: list[int]
    flags: dict[str, Any]
    main: View
    views: dict[str, View]

    def cells(self, beside: Path, extra: list[str]) -> list[Cell]:
        """Every cell, seed by seed, so that a partial benchmark covers all methods."""
        return [
            Cell(task, method, seed, (*self._arguments(task, method, beside), *extra, f"--seed_everything={seed}"))
            for seed in self.seeds
            for task in self.tasks
            for method in self.methods
            if task in self.methods[method].get("tasks", [task])
            and all(seed in layer.get("seeds", [seed]) for layer in (self.tasks[task], self.methods[method]))
        ]

    def _arguments(self, task: str, method: str, beside: Path) -> list[str]:
        layers = [dict(self.tasks[task]), dict(self.methods[method]), dict(self.flags)]
        preset = layers[0].pop("preset", task)
        configs = []
        for layer in layers:
            for key in ("seeds", "tasks"):
                layer.pop(key, None)
            named = layer.pop("config", [])
            for name in (str(each).replace("{task}", preset) for each in listed(named)):
                found = find_config(name, beside)
                configs.append(f"--config={found.absolute() if found == beside / name else name}")
        chosen = _as_flags({"model": model}) if (model := layers[1].pop("model", None)) else []
        return configs + chosen + [flag for layer in (layers[2], *layers[:2]) for flag in _as_flags(layer)]


def _as_flags(settings: dict[str, Any]) -> list[str]:
    """A cell runs as a command of its own, which Lightning starts again for each further device."""
    return [f"--{k}={v if isinstance(v, str) else json.dumps(v, default=str)}" for k, v in by_flag(settings).items()]


def read_grid(path: Path, quick: bool) -> Grid:
    """The grid of a file. With `quick`, the keys of its `quick` section replace the others."""
    settings: dict[str, Any] = {"title": path.stem}
    for file in lineage(path):
        settings |= read_config(file)
    settings.pop("extends", None)
    smaller = settings.pop("quick", None)
    if quick and not isinstance(smaller, dict):
        raise UserError("has no `quick` section", "add one, or leave out --quick", file=path)
    whole, settings = settings, settings | (smaller if quick else {})
    try:
        grid = _grid(settings, [whole, smaller if isinstance(smaller, dict) else {}])
    except UserError as error:
        raise UserError(error.cause, error.fix, file=path) from None
    grid.main = grid.views.pop(path.stem, grid.main)
    return grid


def with_method(grid: Grid, added: str) -> tuple[Grid, str]:
    """The grid with a model's class or a config as its last method, and that method's name."""
    is_config = added.endswith((".yaml", ".yml"))
    name = Path(added).stem if is_config else added.rpartition(".")[2]
    name += " (added)" * (name.lower() in map(str.lower, grid.methods))
    flags = {"config": str(find_config(added).absolute())} if is_config else {"model": added}
    return replace(grid, methods=grid.methods | {name: flags}), name


def _grid(settings: dict[str, Any], scales: list[dict[str, Any]]) -> Grid:
    """`scales` are the full and the quick settings: a view or a method may name what only one of them has."""
    _require_keys(settings, [*_RUN_KEYS, *(key for key in _VIEW_KEYS if key not in _RUN_KEYS), "quick"], "a benchmark")
    methods = _named_flags(settings.get("methods"), "methods")
    tasks = _named_flags(settings.get("tasks", {"": {}}), "tasks")
    seeds = _seeds(settings.get("seeds", [0]))
    any_scale = {*seeds, *(seed for scale in scales for seed in _seeds(scale.get("seeds", seeds)))}
    for name, layer in (*methods.items(), *tasks.items()):
        own = set(_seeds(layer.get("seeds", seeds)))
        if not (own <= any_scale and own & set(seeds)):
            raise UserError(f"the `seeds` of {name!r} are not among the benchmark's", f"choose some of {seeds}")
    if not isinstance(flags := settings.get("flags") or {}, dict):
        raise UserError("`flags` is no mapping", "write flags: {trainer.max_epochs: 10}")

    shown: dict[str, Any] = {"costs": True} | {key: value for key, value in settings.items() if key not in _RUN_KEYS}
    main, views = View(**shown), _views(settings.get("views") or {}, shown)
    known = {key: [str(name) for scale in scales for name in scale.get(key) or ()] for key in ("methods", "tasks")}
    for method in (layer for layer in methods.values() if "tasks" in layer):
        method["tasks"] = [str(name) for name in listed(method["tasks"])]
        _require_names("tasks", method["tasks"], known["tasks"])
    for view in (main, *views.values()):
        _require_names("reference", [view.reference] if view.reference else [], _with_frozen(methods))
        _require_names("methods", view.methods or [], _with_frozen(known["methods"]))
        _require_names("tasks", view.tasks or [], known["tasks"])
        _require_names("costs", view.timed_tasks, known["tasks"])
    return Grid(methods=methods, tasks=tasks, seeds=seeds, flags=flags, main=main, views=views)


def _views(entries: Any, main: dict[str, Any]) -> dict[str, View]:
    if not isinstance(entries, dict) or not all(isinstance(entry, dict) for entry in entries.values()):
        raise UserError("`views` is no mapping of tables", "write views: {rmse: {metric: rmse}}")
    inherited, views = {key: value for key, value in main.items() if key not in ("note", "paper", "costs")}, {}
    for name, entry in entries.items():
        if not re.fullmatch(r"[\w-]+", str(name)):
            raise UserError(f"the view {name!r} cannot name a file", "use letters, digits, - and _, and give a `title`")
        _require_keys(entry, _VIEW_KEYS, "a view")
        replaced = dict.fromkeys(_SLICES) if entry.keys() & _SLICES else {}
        views[str(name)] = View(**inherited | {"title": f"{main['title']}, {name}"} | replaced | entry)
    return views


def _require_keys(settings: dict[str, Any], known: list[str], owner: str) -> None:
    if unknown := [str(key) for key in settings if key not in known]:
        fix = f"{suggestion(unknown[0], known)}{owner}'s keys are {', '.join(known)}"
        raise UserError(f"{owner} has no key {some(unknown)}", fix)


def _require_names(key: str, names: list[str], known: list[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        fix = f"{suggestion(unknown[0], known)}name one of {some(list(dict.fromkeys(known)), 20)}"
        raise UserError(f"`{key}` names {unknown[0]!r}, which the benchmark does not run", fix)


def _with_frozen(methods: Collection[str]) -> list[str]:
    return [*methods, *map(frozen_name, methods)]


def _seeds(seeds: Any) -> list[int]:
    if not (isinstance(seeds, list) and seeds and all(isinstance(seed, int) for seed in seeds)):
        raise UserError("`seeds` is no list of whole numbers", "write seeds: [0, 1, 2]")
    return list(dict.fromkeys(seeds))


def _named_flags(entries: Any, key: str) -> dict[str, dict[str, Any]]:
    """Each entry as flags. A bare string is a config; a list names tasks that need no flags, or presets as methods."""
    if isinstance(entries, list) and all(isinstance(name, str) for name in entries):
        entries = {name: name if key == "methods" else None for name in entries}
    if (
        not isinstance(entries, dict)
        or not entries
        or not all(isinstance(e, str | dict | None) for e in entries.values())
    ):
        raise UserError(f"`{key}` names nothing", f"write {key}: {{name: {{config: preset, flag: value}}}}")
    named = {str(name): {"config": e} if isinstance(e, str) else e or {} for name, e in entries.items()}
    if len({_slug(name).lower() for name in named}) < len(named):
        raise UserError(f"two {key} differ only in case or punctuation", "rename one: each needs a folder")
    return named


def _slug(name: str) -> str:
    return re.sub(r"[^\w+-]+", "_", name).strip("_") or "all"

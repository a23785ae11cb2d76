"""A benchmark's scores, kept beside its file, so that a new method or another machine needs none of their runs."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from datamodules.errors import UserError, some
from datamodules.machine.storage import write_text
from lightning_app.benchmark.cell_identity import Identities
from lightning_app.benchmark.collect import SCORES
from lightning_app.benchmark.grid import Cell, Grid
from lightning_app.benchmark.naive import ANCHOR
from lightning_app.cli.config_files import find_config
from lightning_app.report.score_table import FROZEN

Runs = dict[Cell, dict[str, Any]]  # each finished cell's metrics.json
_KEPT = ("model", "data", "parameters", "training", "details", "covariates", "history_in_target", "zero_shot")
_OF_THE_METHOD = ("--data.batch_size", "--data.max_batch_size")


def file_of(config: Path) -> Path:
    return config.with_suffix(".scores.json")


def with_method(grid: Grid, added: str) -> tuple[Grid, str]:
    """The grid with a model's class or a config as its last method, and that method's name."""
    is_config = added.endswith((".yaml", ".yml"))
    name = Path(added).stem if is_config else added.rpartition(".")[2]
    name += " (added)" * (name.lower() in map(str.lower, grid.methods))
    flags = {"config": str(find_config(added).absolute())} if is_config else {"model": added}
    return replace(grid, methods=grid.methods | {name: flags}), name


def store(path: Path, cells: list[Cell], runs: Runs, identities: Identities) -> None:
    """Keep each run's scores over all steps, and the protocol of its task. The file's other runs stay.

    A task's first method keeps every naive baseline. The others keep one, which shows what values they scored.
    """
    first = {cell.task: cell.method for cell in reversed(cells)}
    kept = _read(path) if path.exists() else {"protocols": {}, "runs": {}}
    protocols = {cell.task: _protocol(cell, identities) for cell in reversed(runs)} | kept["protocols"]
    _require_protocol(list(runs), protocols, identities, path)
    for cell, metrics in runs.items():
        scores = {key: _overall(metrics[key]) for key in ("domains", FROZEN) if key in metrics}
        naive = metrics["baselines"] if cell.method == first[cell.task] else [ANCHOR]
        scores["baselines"] = {name: _overall(metrics["baselines"][name]) for name in naive}
        entry = {key: metrics[key] for key in _KEPT if key in metrics} | scores | {"identity": _mark(cell, identities)}
        kept["runs"].setdefault(cell.task, {}).setdefault(cell.method, {})[str(cell.seed)] = entry
    write_text(path, json.dumps(kept | {"protocols": protocols}, separators=(",", ":")) + "\n")


def beside(path: Path, added: list[Cell], others: list[Cell], identities: Identities) -> Runs:
    """The stored scores of the other cells, if the added ones have their data and protocol."""
    if not path.exists():
        raise UserError("does not exist, so --add has no scores", "run the benchmark once with --store", file=path)
    kept = _read(path)
    _require_protocol(added, kept["protocols"], identities, path)
    return _runs_of(others, kept)


def unchanged(path: Path, cells: list[Cell], identities: Identities) -> Runs:
    """The stored scores of the cells that still have the inputs and settings that they ran with."""
    runs = _runs_of(cells, _read(path)) if path.exists() else {}
    return {cell: metrics for cell, metrics in runs.items() if metrics.get("identity") == _mark(cell, identities)}


def _runs_of(cells: list[Cell], kept: dict[str, Any]) -> Runs:
    found = {cell: kept["runs"].get(cell.task, {}).get(cell.method, {}).get(str(cell.seed)) for cell in cells}
    return {cell: metrics for cell, metrics in found.items() if metrics}


def _mark(cell: Cell, identities: Identities) -> str:
    return hashlib.sha256(json.dumps(identities.of(cell), sort_keys=True).encode()).hexdigest()[:16]


def _read(path: Path) -> dict[str, Any]:
    try:
        kept = json.loads(path.read_text(encoding="utf-8"))
        return {key: dict(kept[key]) for key in ("protocols", "runs")}
    except (ValueError, KeyError, TypeError):
        raise UserError("holds no scores of a benchmark", "move it away, and run with --store", file=path) from None


def _overall(domains: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    wanted = (*SCORES, "coverage_ties_shared")
    return {
        domain: {
            key: x if isinstance(x, int) else float(f"{x:.9g}") for key in wanted if (x := own.get(key)) is not None
        }
        for domain, own in domains.items()
    }


def _protocol(cell: Cell, identities: Identities) -> dict[str, Any]:
    """The digests of the data, and its settings."""
    from lightning_app.run.identity import CODE, FILES, OBJECTS, WEIGHTS

    return {
        key: value
        for key, value in identities.of(cell).items()
        if (key.startswith(("--data.", "--format")) or not key.startswith("--"))
        and key not in (*_OF_THE_METHOD, CODE, FILES, OBJECTS, WEIGHTS)
    }


def _require_protocol(cells: list[Cell], protocols: dict[str, Any], identities: Identities, path: Path) -> None:
    from lightning_app.run.identity import differences

    for cell in cells:
        if cell.task not in protocols:
            raise UserError(f"has no scores of the task {cell.task!r}", "run the benchmark with --store", file=path)
        if changed := differences(protocols[cell.task], _protocol(cell, identities)):
            cause = f"{cell.method} would differ from the other scores of {cell.task or 'the task'} in {some(changed)}"
            raise UserError(cause, "give every method the same data and --data flags", file=path)

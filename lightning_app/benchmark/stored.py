"""A benchmark's scores, kept beside its file, so that a new method or another machine needs none of their runs."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import UserError, some
from datamodules.machine.storage import atomic, write_text
from lightning_app.benchmark.cell_identity import Identities
from lightning_app.benchmark.collect import SCORES, WINDOWS, ByDomain, Runs, horizon_of
from lightning_app.benchmark.grid import Cell, Grid
from lightning_app.benchmark.naive import ANCHOR
from lightning_app.report.score_table import FROZEN
from lightning_app.report.window_errors import no_window_errors

_KEPT = ("model", "data", "parameters", "training", "hardware", "details")
_CAVEATS = ("covariates", "history_in_target", "zero_shot")
_SCORES = (*SCORES, "coverage_ties_shared", "l1_relative_mean")
_SEED = "--seed_everything"
_OF_THE_METHOD = ("--data.batch_size", "--data.max_batch_size")
_ENCODINGS = {"model": "BYTE_STREAM_SPLIT", "origin": "DELTA_BINARY_PACKED"}  # for a smaller file


class StoredScores:
    """Two files beside a benchmark's: the runs' scores with their protocols and settings, and their errors by window.

    Scores by step, by channel and of rollouts are large, so they are kept only where a view shows them.
    """

    def __init__(self, config: Path, grid: Grid, identities: Identities) -> None:
        self.path, self.windows_path = config.with_suffix(".scores.json"), config.with_suffix(".windows.parquet")
        self.identities = identities
        measures = [each for view in (grid.main, *grid.views.values()) for each in view.measures()]
        self.parts = [key for key in ("step", "channel", "rollout") if any(getattr(each, key) for each in measures)]

    def store(self, cells: list[Cell], runs: Runs) -> None:
        """Add some runs of these cells. The other stored runs stay.

        A task's first method keeps every naive baseline. The others keep one, which shows what values they scored, and
        a naive method keeps itself, which shows that it needs no seeds.
        """
        first, kept, windows = {cell.task: cell.method for cell in reversed(cells)}, self._read(), self._windows()
        kept["protocols"] = {cell.task: self._protocol(cell) for cell in reversed(runs)} | kept["protocols"]
        self._require_protocol(list(runs), kept["protocols"])
        for cell, metrics in runs.items():
            every_naive, errors = cell.method == first[cell.task], metrics[WINDOWS]
            entry = self._entry(metrics, every_naive) | {"settings": _place(self._settings(cell), kept["settings"])}
            kept["runs"].setdefault(cell.task, {}).setdefault(cell.method, {})[str(cell.seed)] = entry
            windows[cell.path.as_posix()] = errors if every_naive else errors[["domain", "count", "model"]]
        if windows := {run: errors for run, errors in sorted(windows.items()) if len(errors)}:
            self._write_windows(windows)
        write_text(self.path, json.dumps(kept, separators=(",", ":")) + "\n")

    def beside(self, added: list[Cell], others: list[Cell]) -> Runs:
        """The stored runs of the other cells, if the added ones have their data and protocol."""
        if not self.path.exists():
            fix = "run the benchmark once with --store"
            raise UserError("does not exist, so --add has no scores", fix, file=self.path)
        self._require_protocol(added, self._read()["protocols"])
        return self._runs(others)

    def unchanged(self, cells: list[Cell]) -> Runs:
        """The stored runs of the cells that still have the inputs and settings that they ran with."""
        from lightning_app.run.identity import differences

        kept, found = self._read(), {}
        for cell, run in self._runs(cells).items():
            own = kept["settings"][run["settings"]] if "settings" in run else {}
            if not differences(kept["protocols"][cell.task] | own | {_SEED: cell.seed}, self.identities.of(cell)):
                found[cell] = run
        return found

    def _runs(self, cells: list[Cell]) -> Runs:
        """Those that have what the views show."""
        runs, windows = self._read()["runs"], self._windows()
        found = {cell: runs.get(cell.task, {}).get(cell.method, {}).get(str(cell.seed)) for cell in cells}
        return {
            cell: run | {WINDOWS: windows.get(cell.path.as_posix(), no_window_errors())}
            for cell, run in found.items()
            if run and set(self.parts) <= set(run.get("parts", ()))
        }

    def _entry(self, metrics: dict[str, Any], every_naive: bool) -> dict[str, Any]:
        entry = {key: metrics[key] for key in (*_KEPT, *_CAVEATS) if key in metrics}
        entry |= {"horizon": horizon_of(metrics), "parts": self.parts}
        entry |= {key: _shortened(metrics[key], self.parts) for key in ("domains", FROZEN) if key in metrics}
        naive = [name for name in metrics["baselines"] if every_naive or name in (ANCHOR, metrics["model"])]
        entry["baselines"] = {name: _shortened(metrics["baselines"][name], self.parts) for name in naive}
        if "rollout" in self.parts:
            rollouts = metrics.get("rollout", {}).items()
            entry["rollout"] = {d: {form: _shortened(x) for form, x in forms.items()} for d, forms in rollouts}
        return entry

    def _read(self) -> dict[str, Any]:
        if not self.path.exists():
            return {"settings": [], "protocols": {}, "runs": {}}
        try:
            kept = json.loads(self.path.read_text(encoding="utf-8"))
            return {"settings": list(kept.get("settings", ()))} | {
                key: dict(kept[key]) for key in ("protocols", "runs")
            }
        except (ValueError, KeyError, TypeError, AttributeError):
            raise _foreign(self.path) from None

    def _windows(self) -> dict[Any, pd.DataFrame]:
        """By the folder that each run had."""
        if not self.windows_path.exists():
            return {}
        try:
            table = pd.read_parquet(self.windows_path)
            return {run: rows.droplevel("run") for run, rows in table.groupby(level="run", sort=False)}
        except (ValueError, OSError):
            raise _foreign(self.windows_path) from None

    def _write_windows(self, windows: dict[str, pd.DataFrame]) -> None:
        table = pd.concat(windows, names=["run"])
        table = table.astype(dict.fromkeys(table.columns.drop(["domain", "count"]), "float32"))  # as they were summed
        with atomic(self.windows_path) as scratch:
            table.to_parquet(scratch, compression="zstd", use_dictionary=False, column_encoding=_ENCODINGS)

    def _settings(self, cell: Cell) -> dict[str, Any]:
        """What a cell's identity holds beyond its protocol and its seed."""
        shared = {_SEED, *self._protocol(cell)}
        return {key: value for key, value in self.identities.of(cell).items() if key not in shared}

    def _protocol(self, cell: Cell) -> dict[str, Any]:
        """The digests of the data, and its settings."""
        from lightning_app.run.identity import CODE, FILES, OBJECTS, WEIGHTS

        return {
            key: value
            for key, value in self.identities.of(cell).items()
            if (key.startswith(("--data.", "--format")) or not key.startswith("--"))
            and key not in (*_OF_THE_METHOD, CODE, FILES, OBJECTS, WEIGHTS)
        }

    def _require_protocol(self, cells: list[Cell], protocols: dict[str, Any]) -> None:
        from lightning_app.run.identity import differences

        for cell in cells:
            if cell.task not in protocols:
                cause = f"has no scores of the task {cell.task!r}"
                raise UserError(cause, "run the benchmark with --store", file=self.path)
            if changed := differences(protocols[cell.task], self._protocol(cell)):
                cause = f"{cell.method} would differ from the other scores of {cell.task or 'the task'}"
                fix = "give every method the same data and --data flags"
                raise UserError(f"{cause} in {some(changed)}", fix, file=self.path)


def _place(settings: dict[str, Any], known: list[dict[str, Any]]) -> int:
    """Many runs have the same settings, so each names their place in one list."""
    if settings not in known:
        known.append(settings)
    return known.index(settings)


def _foreign(path: Path) -> UserError:
    return UserError("holds no scores of a benchmark", "move it away, and run with --store", file=path)


def _shortened(by_name: ByDomain, parts: Collection[str] = ()) -> ByDomain:
    """The scores that a table can show, to the precision of float32."""

    def short(scores: dict[str, Any]) -> dict[str, Any]:
        own = {key: x for key in _SCORES if (x := scores.get(key)) is not None}
        own = {key: x if isinstance(x, int) else float(f"{x:.9g}") for key, x in own.items()}
        if "step" in parts and "by_step" in scores:
            own["by_step"] = list(map(short, scores["by_step"]))
        if "channel" in parts and "by_channel" in scores:
            own["by_channel"] = _shortened(scores["by_channel"])
        return own

    return {name: short(scores) for name, scores in by_name.items()}

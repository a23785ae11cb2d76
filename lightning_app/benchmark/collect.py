"""The finished cells' scores as one long table."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import UserError
from datamodules.export import as_text
from datamodules.splits.base import SOURCE
from lightning_app.benchmark.grid import Cell, Grid
from lightning_app.report.score_table import FROZEN, frozen_name, used_future
from lightning_app.run_folder import RunFolder
from models.analysis.bootstrap import mae_difference

_WINDOWS = "errors_by_window.csv"
SCORES = ("count", "mae", "rmse", "mape", "l1_relative", "r2", "pinball", "wis", "coverage", "width")


def collect(grid: Grid, cells: list[Cell], root: Path) -> pd.DataFrame:
    """A row for each cell and domain, then for each task's naive baselines. `naive` is a cell's best of those.

    A run that adapts has a second row for each domain, with its frozen scores and no `run`.
    """
    rows, baselines = [], {}
    for cell in cells:
        if not (file := RunFolder(root / cell.path).metrics).exists():
            continue
        metrics = json.loads(file.read_text(encoding="utf-8"))
        own = {domain: _chosen(grid, scores) for domain, scores in metrics["domains"].items()}
        frozen = {domain: _chosen(grid, scores) for domain, scores in metrics.get(FROZEN, {}).items()}
        naive = {
            n: {domain: _chosen(grid, s) for domain, s in each.items()} for n, each in metrics["baselines"].items()
        }
        common = {"task": cell.task, "data": metrics["data"], "horizon": len(metrics["domains"][SOURCE]["by_step"])}
        run = {"parameters": metrics["parameters"], **metrics.get("training", {}), "run": cell.path.as_posix()}
        run |= {"future_covariates": True} if used_future(metrics) else {}
        for domain in own:
            errors = [each[domain][grid.metric] for each in naive.values() if domain in each]
            best = min((error for error in errors if error is not None), default=None)
            common |= {"domain": domain, "detail": domain in metrics["details"], "naive": best}
            rows.append({"method": cell.method, "seed": cell.seed, **common, **_row(grid, own, domain), **run})
            if domain in frozen:
                named = {"method": frozen_name(cell.method), "seed": cell.seed}
                rows.append(named | common | _row(grid, frozen, domain) | run | {"run": None})
            for name, each in naive.items():
                key = (cell.task, domain, name)
                if domain in each and name not in grid.methods and key not in baselines:
                    baselines[key] = {"method": name, **common, **_row(grid, each, domain), "parameters": 0}
    table = pd.DataFrame([*rows, *baselines.values()])
    if table.empty:
        return table
    table = table.astype({"seed": "Int64", "naive": float, grid.metric: float})
    return table.assign(skill=1 - table[grid.metric] / table.naive.where(table.naive > 0))


def _chosen(grid: Grid, scores: dict[str, Any]) -> dict[str, Any]:
    try:
        if grid.step is not None:
            return scores["by_step"][grid.step - 1 if grid.step > 0 else grid.step]
        return scores if grid.channel is None else scores["by_channel"][grid.channel]
    except (IndexError, KeyError):
        raise UserError("the runs have no such `step` or `channel`", "correct it in the benchmark's file") from None


def _row(grid: Grid, scores: dict[str, dict[str, Any]], domain: str) -> dict[str, Any]:
    here, source = scores[domain][grid.metric], scores[SOURCE][grid.metric]
    gap = None if domain == SOURCE or here is None or source is None else abs(here - source)
    return {name: scores[domain][name] for name in SCORES if name in scores[domain]} | {"discrepancy": gap}


def differences(results: pd.DataFrame, root: Path) -> pd.DataFrame:
    """Each method's MAE over all steps against the best naive baseline's and the best method's, on shared windows."""
    rows = []
    results = results.dropna(subset="run")
    results = results.loc[[(RunFolder(root / run).tables / _WINDOWS).exists() for run in results.run]]
    for (task, domain), group in results.groupby(["task", "domain"], sort=False):
        runs = {
            str(name): [_windows(root / run, domain) for run in each.run]
            for name, each in group.groupby("method", sort=False)
        }
        means = {method: pd.concat(tables).groupby(level=0).mean() for method, tables in runs.items()}  # over seeds
        leader = min(means, key=lambda method: means[method].model.sum() / means[method]["count"].sum())
        for method, own in means.items():
            naive = own.drop(columns=["count", "model", FROZEN], errors="ignore").sum().idxmin()
            rivals = {naive: own[naive]} | ({leader: means[leader].model} if method != leader else {})
            for rival, errors in rivals.items():
                shared = own.index.intersection(errors.index)
                excess, count = (own.model - errors)[shared].to_numpy(), own["count"][shared].to_numpy()
                if count.sum() > 0:
                    found = mae_difference(excess, count, int(group.horizon.max()))
                    where = {"task": task, "domain": domain, "method": method, "against": rival}
                    rows.append(
                        where
                        | {"difference": found.value, "low": found.low, "high": found.high, "verdict": found.verdict}
                    )
    return pd.DataFrame(rows)


def _windows(run: Path, domain: str) -> pd.DataFrame:
    table = pd.read_csv(RunFolder(run).tables / _WINDOWS, dtype={"domain": str}, index_col="origin")
    return table[table.domain == as_text(domain)].drop(columns="domain").dropna(axis=1)

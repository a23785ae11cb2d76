"""The finished cells' scores as one long table."""

from typing import Any

import pandas as pd

from datamodules.splits.base import SOURCE
from lightning_app.benchmark.grid import Cell
from lightning_app.benchmark.view import Measure, View
from lightning_app.report.score_table import FROZEN, frozen_name, used_future

SCORES = ("count", "mae", "rmse", "mape", "l1_relative", "r2", "pinball", "wis", "coverage", "width")
WINDOWS = "errors_by_window"
Runs = dict[Cell, dict[str, Any]]  # each finished cell's metrics.json, with its table of WINDOWS
ByDomain = dict[str, dict[str, Any]]


def collect(view: View, runs: Runs) -> pd.DataFrame:
    """A row for each run, measure, domain and forecaster: the model, its frozen form, and the run's naive baselines.

    `error` is the view's metric, and `owner` the method whose run it is. Only the model's row has a `run`,
    and stored scores have none.
    """
    rows = []
    for cell, metrics in runs.items():
        task = {"task": cell.task, "data": metrics["data"], "horizon": horizon_of(metrics)}
        model = {"parameters": metrics["parameters"], "still_improving": None, **metrics.get("training", {})}
        model |= {"run": metrics.get("run")}
        model |= {"future_covariates": True} if used_future(metrics) else {}
        model |= {"history_in_target": True} if metrics.get("history_in_target") else {}
        for measure in view.measures():
            own, frozen, naive = _forecasters(metrics, measure)
            entries = [(cell.method, own, model), (frozen_name(cell.method), frozen, model | {"run": None})]
            entries += [(name, scores, {"parameters": 0, "is_naive": True}) for name, scores in naive.items()]
            rows += [
                {"method": name, "seed": cell.seed, **task, "domain": domain, "detail": domain in metrics["details"]}
                | _scores(scores, domain, measure.metric)
                | {"measure": measure.label, "owner": cell.method, "is_naive": False, **more}
                for domain in own
                for name, scores, more in entries
                if domain in scores
            ]
    table = pd.DataFrame(rows)
    return table if table.empty else table.astype({"seed": "Int64", "error": float, "still_improving": float})


def horizon_of(metrics: dict[str, Any]) -> int | None:
    return metrics.get("horizon") or len(metrics["domains"][SOURCE].get("by_step", ())) or None


def _forecasters(metrics: dict[str, Any], measure: Measure) -> tuple[ByDomain, ByDomain, dict[str, ByDomain]]:
    """The scores of the model, of its frozen form and of each naive baseline, wherever the run has this measure."""
    if measure.rollout is None:
        naive = {name: _sliced(scores, measure) for name, scores in metrics["baselines"].items()}
        return _sliced(metrics["domains"], measure), _sliced(metrics.get(FROZEN, {}), measure), naive
    found: dict[str, ByDomain] = {}
    for domain, forms in metrics.get("rollout", {}).items():
        for name, scores in forms.get(measure.rollout, {}).items():
            found.setdefault(name, {})[domain] = scores
    naive = {name: scores for name, scores in found.items() if name != metrics["model"] or name in metrics["baselines"]}
    return found.get(metrics["model"], {}), {}, naive


def _sliced(domains: ByDomain, measure: Measure) -> ByDomain:
    if (step := measure.step) is not None:
        steps = {domain: scores.get("by_step", ()) for domain, scores in domains.items()}
        return {domain: each[step - (step > 0)] for domain, each in steps.items() if abs(step) <= len(each)}
    if (channel := measure.channel) is not None:
        return {d: s["by_channel"][channel] for d, s in domains.items() if channel in s.get("by_channel", ())}
    return domains


def _scores(scores: ByDomain, domain: str, metric: str) -> dict[str, Any]:
    """The discrepancy is that of the metric, or of the MAE where it is the metric itself. Every error is best low."""
    here, source = (scores.get(each, {}).get("mae" if metric == "discrepancy" else metric) for each in (domain, SOURCE))
    gap = None if domain == SOURCE or here is None or source is None else abs(here - source)
    found = {name: scores[domain][name] for name in (*SCORES, metric) if name in scores[domain]}
    found |= {"coverage": fair} if (fair := scores[domain].get("coverage_ties_shared")) is not None else {}
    error = gap if metric == "discrepancy" else 1 - here if metric == "r2" and here is not None else here
    return found | {"discrepancy": gap, "error": error}

"""The folds' scores as one table and one report."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from datamodules.errors import UserError
from datamodules.machine.export import write_csv
from datamodules.series import Series
from datamodules.splits.fold import TEST, Fold
from lightning_app.benchmark.collect import SCORES
from lightning_app.report.console import Console
from lightning_app.report.page import write_page
from lightning_app.report.score_table import FROZEN, frozen_name, number, used_future
from lightning_app.report.window_errors import in_domain, read_window_errors
from lightning_app.run.folder import RunFolder
from models.analysis.difference import Difference, mae_difference, shortfall, windows_per_horizon
from models.analysis.plotting import new_figure, png

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = {"forecaster": "Forecaster", "mae": "MAE", "mae_std": "±", "mae_min": "Lowest", "mae_max": "Highest"}
_HEADINGS |= {"rmse": "RMSE", "wis": "WIS", "coverage": "Coverage", "skill": "Skill", "wins": "Wins"}
_CAPTION = (
    "Means over the folds, and ± the standard deviation of their MAE. Skill is 1 less the ratio to each fold's best "
    "naive baseline, and a win is a fold with a lower MAE than that, by however little."
)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What `crossval` found.

    Attributes:
        summary: A row for the model and for each naive baseline, with the mean and the spread over the folds.
        results: A row for each fold and forecaster.
        failures: Why a fold has no scores, by its number.
        report: The web page of both tables.
    """

    summary: pd.DataFrame
    results: pd.DataFrame
    failures: dict[int, str]
    report: Path


def publish_folds(
    root: Path,
    series: Series,
    folds: list[Fold],
    folders: list[RunFolder],
    errors: dict[int, UserError],
    console: Console,
) -> CrossValidation:
    """Write the tables and the report, and show the summary."""
    metrics = {
        count: json.loads(folder.metrics.read_text(encoding="utf-8"))
        for count, folder in enumerate(folders, 1)
        if folder.metrics.exists()
    }
    rows = [
        {"fold": count, "cut": series.times[folds[count - 1].cut], "forecasts": folds[count - 1].forecasts, **row}
        for count, each in metrics.items()
        for row in _rows(each)
    ]
    by_step = pd.DataFrame([row.pop("by_step") for row in rows], [row["forecaster"] for row in rows])
    summary = _summarise(results := pd.DataFrame(rows))
    write_csv(results, root / "results.csv")
    write_csv(summary, root / "summary.csv")

    first = next(iter(metrics.values()))
    title = f"{first['model']} on {first['data']}, over {len(metrics)} fold{'s' * (len(metrics) > 1)}"
    shown = summary[[name for name in _HEADINGS if name in summary]].rename(columns=_HEADINGS)
    failures = {count: error.cause for count, error in errors.items() if count not in metrics}
    warnings = [f"Fold {count} has no scores: {errors[count]}" for count in failures]
    naive = summary[summary.forecaster.isin(first["baselines"].keys() - {first["model"]})]
    best = naive.loc[naive.mae.idxmin()]
    gap = _against(best.forecaster, [folders[count - 1] for count in metrics], by_step.shape[1])
    if best.mae < summary.mae[0]:
        warnings.append(shortfall(first["model"], best.forecaster, summary.mae[0], best.mae, gap))
    caption = f"{_CAPTION} Over all the folds' windows, these runs against {best.forecaster}: {gap.verdict}."
    caption += " The model was given the true values of its future covariates." * used_future(first)
    write_page(
        root / "report.html",
        "crossval.html.jinja",
        title=title,
        method=_method(folds[0], (folders[next(iter(metrics)) - 1]).final.exists()),
        warnings=warnings,
        summary=shown,
        caption=caption,
        by_fold=_by_fold(results, summary.forecaster),
        pictures={"Errors by fold and by step": png(_draw(results, by_step))},
        folds=list(metrics),
    )
    console.line(f"\n{title}\n\n{shown.to_string(index=False, float_format=number, na_rep='')}\n\n{caption}")
    console.remarks([], warnings)
    console.line(f"Report: {(root / 'report.html').absolute()}")
    return CrossValidation(summary, results, failures, (root / "report.html").absolute())


def _against(baseline: str, folders: list[RunFolder], horizon: int) -> Difference:
    """The model's MAE less a baseline's, over the folds' windows. The folds share one seed."""
    tables = [in_domain(read_window_errors(folder.path), TEST) for folder in folders]
    if not (scored := [table for table in tables if baseline in table]):
        return Difference(math.nan)
    windows = pd.concat(scored)
    ours, theirs, count = windows[["model", baseline, "count"]].to_numpy(float).T
    return mae_difference(ours, theirs, count, windows_per_horizon(windows.index.to_numpy(), horizon))


def _rows(metrics: dict[str, Any]) -> list[dict[str, Any]]:
    """One fold's forecasters, the model first."""
    name = metrics["model"]
    naive = {key: scores[TEST] for key, scores in metrics["baselines"].items() if TEST in scores}
    own = {name: metrics["domains"][TEST]}
    own |= {frozen_name(name): metrics[FROZEN][TEST]} if TEST in metrics.get(FROZEN, {}) else {}
    lowest = min(scores["mae"] for scores in naive.values())
    return [
        {
            "forecaster": key,
            **{score: scores[score] for score in SCORES if score in scores},
            "skill": 1 - scores["mae"] / lowest if lowest > 0 else None,
            "by_step": [step["mae"] for step in scores["by_step"]],
        }
        for key, scores in (own | {key: scores for key, scores in naive.items() if key != name}).items()
    ]


def _summarise(results: pd.DataFrame) -> pd.DataFrame:
    means = [name for name in (*SCORES, "skill") if name in results and name not in ("count", "mae")]
    groups = results.astype(dict.fromkeys(means, float)).groupby("forecaster", sort=False)
    spread = groups.mae.agg(folds="size", mae="mean", mae_std="std", mae_min="min", mae_max="max")
    return spread.join(groups[means].mean()).assign(wins=groups.skill.agg(lambda x: int((x > 0).sum()))).reset_index()


def _by_fold(results: pd.DataFrame, order: pd.Series) -> pd.DataFrame:
    table = results.astype({"cut": str}).pivot(index=["fold", "cut", "forecasts"], columns="forecaster", values="mae")
    return table[list(order)].reset_index()


def _method(fold: Fold, refitted: bool) -> str:
    rows = "all steps" if fold.window is None else f"the {fold.window:,} steps"
    use = (
        "chose the length of a second training on all of them" if refitted else "were held out to choose the best epoch"
    )
    return f"Each fold took {rows} before its cut. The last {fold.validation:.0%} of those {use}."


def _draw(results: pd.DataFrame, by_step: pd.DataFrame) -> "Figure":
    figure, (left, right) = new_figure(1, 2, height=3.2)
    for name, rows in results.groupby("forecaster", sort=False):
        style = {"marker": ".", "linewidth": 2.5 if name == results.forecaster[0] else 1}
        left.plot(rows.fold, rows.mae, label=name, **style)
        right.plot(by_step.columns + 1, by_step.loc[[name]].astype(float).mean(), **style)
    for panel, label in ((left, "fold"), (right, "steps ahead")):
        panel.set(xlabel=label, ylabel="MAE", ylim=(0, None))
        panel.locator_params("x", integer=True, min_n_ticks=1)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure

"""A benchmark's files: its tables, its scores and its report."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from datamodules.errors import UserError
from datamodules.machine.export import write_csv
from datamodules.machine.storage import write_text
from lightning_app.benchmark.captions import legend
from lightning_app.benchmark.collect import WINDOWS, Runs, collect
from lightning_app.benchmark.differences import differences
from lightning_app.benchmark.grid import Cell, Grid
from lightning_app.benchmark.markup import ResultTable
from lightning_app.benchmark.naive import with_reference
from lightning_app.benchmark.paper import paper_tables
from lightning_app.benchmark.ranks import draw_before_and_during, draw_ranks, draw_skill, ranks_by_dataset
from lightning_app.benchmark.runner import FAILURE
from lightning_app.benchmark.scores import BEST_NAIVE, ViewScores, chosen
from lightning_app.benchmark.tables import comparison, costs_table
from lightning_app.benchmark.view import View
from lightning_app.report.page import write_page
from lightning_app.report.window_errors import read_window_errors
from lightning_app.run.folder import RunFolder
from models.analysis.plotting import png, svg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TWO_DOMAINS = "Error in the first two domains"


def finished_runs(cells: list[Cell], root: Path, outdated: dict[Cell, str]) -> Runs:
    files = {cell: RunFolder(root / cell.path).metrics for cell in cells if cell not in outdated}
    return {
        cell: json.loads(file.read_text(encoding="utf-8"))
        | {"run": cell.path.as_posix(), WINDOWS: read_window_errors(file.parent)}
        for cell, file in files.items()
        if file.exists()
    }


def publish(
    grid: Grid, name: str, runs: Runs, cells: list[Cell], root: Path, outdated: dict[Cell, str]
) -> dict[Cell, str]:
    """Write what the runs allow, and return why others of the folder's `cells` failed. `name` is the main table's."""
    failures = {c: f.read_text(encoding="utf-8") for c in cells if (f := root / c.path / FAILURE).exists()}
    failures |= outdated
    write_csv(_results(grid, runs), root / "results.csv")

    labelled: dict[str, ResultTable] = {}
    page: dict[str, object] = {}
    views, fixed = {name: grid.main, **grid.views}, _fixed(runs)
    windows = {(cell.task, cell.method, cell.seed): metrics[WINDOWS] for cell, metrics in runs.items()}
    for key, view in views.items():
        of_tasks = {cell: metrics for cell, metrics in runs.items() if view.has_task(cell.task)}
        scores = ViewScores(view, list(grid.methods), chosen(view, collect(view, of_tasks)))
        wanted = {cell for cell in (*runs, *cells) if view.has_task(cell.task) and view.has_method(cell.method)}
        if wanted and wanted <= runs.keys():
            _require_scores(view, scores.runs)
        if scores.runs.empty or not scores.shown:
            continue
        compared = scores.runs[~scores.runs.detail & scores.runs.method.isin(scores.shown)]
        noise = differences(compared, windows, fixed, view.reference)
        own = (paper_tables if view.layout else comparison)(scores, noise)
        if (finished := len(wanted & runs.keys())) < len(wanted):
            partial = f"{own[0].caption} Only {finished} of {len(wanted)} cells are finished."
            own[0] = replace(own[0], caption=partial)
        write_text(root / "tables" / f"{key}.md", "\n".join(table.markdown() for table in own))
        labelled |= {key + f"-{index + 1}" * (index > 0): table for index, table in enumerate(own)}
        if view.costs:
            labelled[f"{key}.costs"] = costs = costs_table(scores)
            write_text(root / "tables" / f"{key}.costs.md", costs.markdown())
        if view is grid.main:
            page = _about_main(scores, noise, fixed, root, name)
    if tables := list(labelled.values()):
        page["legend"] = how = legend(tables, any(view.paper for view in views.values()))
        write_text(root / "results.md", "\n".join([*(table.markdown() for table in tables), how + "\n"]))
        write_text(root / "results.tex", "\n".join([*(x.latex(key) for key, x in labelled.items()), f"% {how}\n"]))
        for table in tables:
            print(f"\n{table.text.to_string(index=False)}\n\n{table.caption}".rstrip())
        print(f"\n{how}")
    page |= {
        "title": grid.main.title,
        "tables": tables,
        "cells": cells,
        "finished": [cell for cell in cells if cell in runs],
        "failures": failures,
    }
    write_page(root / "report.html", "benchmark.html.jinja", **{"pictures": {}, "noise": pd.DataFrame()} | page)
    return failures


def _results(grid: Grid, runs: Runs) -> pd.DataFrame:
    """results.csv: a row for each cell and domain, then for each task's naive baselines."""
    if (table := collect(grid.main, runs)).empty:
        return table
    table = with_reference(table)
    table = table[~(table.is_naive & table.method.isin(list(grid.methods)))]
    internal = ["error", "owner", "is_naive", *["measure"] * (len(grid.main.measures()) == 1)]
    table.insert(list(table).index("detail") + 1, "naive", table.pop("naive"))
    return table.drop(columns=internal)


def _require_scores(view: View, rows: pd.DataFrame) -> None:
    if rows.empty or rows.measure.nunique() < len(view.measures()):
        asked = (key for key in ("domains", "step", "channel", "rollout") if getattr(view, key) is not None)
        described = " with ".join(f"`{key}` {getattr(view, key)}" for key in asked)
        raise UserError(
            f"the table {view.title!r} asks for {described or 'a target'}, and the runs have no such scores",
            "correct it in the benchmark's file and run the command again; the finished cells are kept",
        )


def _fixed(runs: Runs) -> set[str]:
    """The naive and the zero-shot methods. Any other may depend on its seed, with trained weights or without."""
    others = {cell.method for cell, x in runs.items() if not (x["model"] in x["baselines"] or x.get("zero_shot"))}
    return {cell.method for cell in runs} - others


def _about_main(scores: ViewScores, noise: pd.DataFrame, fixed: set[str], root: Path, name: str) -> dict[str, object]:
    if scores.view.reference is not None:
        write_csv(scores.ratios().loc[[*scores.shown, BEST_NAIVE]].reset_index(names="method"), root / "ratios.csv")
    write_csv(noise, root / "differences.csv")
    figures = _figures(scores, fixed)
    if _TWO_DOMAINS in figures:
        write_text(root / "tables" / f"{name}.svg", svg(figures[_TWO_DOMAINS]))
    return {"noise": noise, "pictures": {title: png(figure) for title, figure in figures.items()}}


def _figures(scores: ViewScores, fixed: set[str]) -> dict[str, "Figure"]:
    figures = {"Skill of each run": draw_skill(scores.rows[scores.rows.method.isin(scores.shown)])}
    if min((complete := scores.errors.loc[[*scores.shown, *scores.telling_baselines()]].dropna()).shape) > 1:
        trained = scores.runs[~scores.runs.is_naive & scores.runs.method.isin(complete.index)]
        seeds = trained[~trained.owner.isin(fixed)].groupby(["owner", "task"]).seed.nunique()
        datasets = scores.rows.groupby("column").data.first()
        figures["Average ranks"] = draw_ranks(ranks_by_dataset(complete, datasets), bool((seeds > 1).all()))
    if (ratios := scores.ratios(to_naive=True).loc[scores.shown].iloc[:, 1:3].dropna()).shape[1] == 2 and len(ratios):
        figures[_TWO_DOMAINS] = draw_before_and_during(ratios)
    return figures

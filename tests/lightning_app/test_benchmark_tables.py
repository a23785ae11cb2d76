"""The comparison's tables, from runs whose scores are made up."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import gmean

from lightning_app.benchmark.grid import read_grid
from lightning_app.report.score_table import score_table

TASKS, DOMAINS = [f"set{i}" for i in range(6)], ["calm", "shock", "after"]
# Errors [task, domain, seed].
OURS, FROZEN, RIVAL, NAIVE = np.random.default_rng(0).uniform(1, 3, (4, 6, 3, 2)) * np.logspace(0, 3, 6)[:, None, None]


def scores(errors, **more):
    each = zip(["source", *DOMAINS], [1.0, *errors], strict=True)
    return {domain: {"count": 9, "mae": mae, "by_step": [{}], **more} for domain, mae in each}


def metrics(method, task, seed):
    found = {"model": method, "data": TASKS[task], "parameters": 1, "details": [], "training": {"cpu_seconds": 2.0}}
    found["baselines"] = {"Persistence": scores(NAIVE[task, :, 0]), "Drift": scores(2 * NAIVE[task, :, 0])}
    if method == "Rival":
        return found | {"domains": scores(RIVAL[task, :, seed])}
    covered = scores(OURS[task, :, seed], coverage=0.8 + 0.1 * seed)
    return found | {"domains": covered, "frozen": scores(FROZEN[task, :, seed])}


def finished(tasks=TASKS, **keys):
    grid = {"methods": {"Ours": {}, "Rival": {}}, "tasks": tasks, "seeds": [0, 1], **keys}
    Path("grid.yaml").write_text(yaml.safe_dump(grid))
    for cell in read_grid(Path("grid.yaml"), False).cells(Path(), []):
        (folder := "out" / cell.path).mkdir(parents=True)
        (folder / "metrics.json").write_text(json.dumps(metrics(cell.method, TASKS.index(cell.task), cell.seed)))
    return ["benchmark", "--config=grid.yaml", "--run_dir=out"]


def markdown_rows():
    lines = [line for line in Path("out/results.md").read_text().splitlines() if line.startswith("|")]
    return [[cell.strip(" *") for cell in line.split("|")[1:-1]] for line in lines]


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("lightning_app.benchmark.publish._figures", lambda *arguments: {})


@pytest.mark.long
def test_six_tasks_of_three_domains_give_ratios_and_a_row_for_each(shiftcast):
    shiftcast(*finished(reference="Rival"))
    found = pd.read_csv("out/ratios.csv", index_col="method")
    for name, errors in {"Ours": OURS, "Ours (frozen)": FROZEN, "Rival": RIVAL, "Best naive": NAIVE[..., :1]}.items():
        ratio = errors.mean(2) / RIVAL.mean(2)
        assert found.loc[name].tolist() == pytest.approx([gmean(ratio, axis=None), *gmean(ratio)])
    rows = markdown_rows()
    assert rows[0] == ["Method", "All", *DOMAINS, "Lost to naive", "CPU s"]
    assert rows[2][-2] == f"{(OURS.mean(2) > NAIVE[..., 0]).sum()} of 18"
    assert rows[6] == ["Task", "Domain", "Ours", "Ours (frozen)", "Rival", "Best naive", "Ours coverage"]
    assert [*rows[11][:2], rows[11][-1], rows[8 + 18][1]] == ["set1", "calm", "85.0%", "Parameters"]
    assert float(rows[11][3].split()[0]) == pytest.approx(FROZEN[1, 0].mean(), abs=0.01)


def test_one_task_keeps_a_row_for_each_method(shiftcast):
    shiftcast(*finished(TASKS[:1], reference="Rival"))
    header, _, ours, frozen, *_ = markdown_rows()
    ours = dict(zip(header, ours, strict=True))
    assert float(ours["Ratio"]) == pytest.approx(gmean(OURS[0].mean(1) / RIVAL[0].mean(1)), abs=1e-3)
    assert (ours["Coverage"], frozen[0]) == ("85%", "Ours (frozen)")


@pytest.mark.parametrize(("unfinished", "blank"), [("set3/Ours", ["Ours"]), ("*/Rival", ["Ours", "Best naive"])])
def test_a_ratio_is_blank_while_a_score_is_lacking(shiftcast, monkeypatch, unfinished, blank):
    command = finished(reference="Rival")
    for file in Path("out/cells").glob(f"{unfinished}/*/metrics.json"):
        file.unlink()
    monkeypatch.setattr("lightning_app.benchmark.command.run_cells", lambda *arguments: None)
    assert "cells are finished" in shiftcast(*command)
    assert pd.read_csv("out/ratios.csv", index_col="method").loc[blank].isna().all(axis=None)


def test_the_reference_must_be_a_method(shiftcast):
    Path("grid.yaml").write_text("methods: {Rival: {}}\nreference: Rivel")
    assert "did you mean Rival" in shiftcast("benchmark", "--config=grid.yaml", status=2)


def test_a_runs_table_has_the_frozen_scores_under_the_models():
    model, frozen, *_ = score_table(metrics("Ours", 0, 0))[1][1].rows
    assert (model.forecaster, frozen.forecaster) == ("Ours", "Ours (frozen)")
    assert float(frozen.cells[0]) == pytest.approx(FROZEN[0, 0, 0], abs=1e-4)

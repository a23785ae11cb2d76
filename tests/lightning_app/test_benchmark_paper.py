"""Tables for a paper, and a method that is added to stored scores."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from lightning_app.benchmark.grid import read_grid
from lightning_app.cli import catalog
from tests.lightning_app.test_benchmark import ODD, write_grid
from tests.support import metrics_of

METHODS = {ODD: {"model": "DLinear", "model.learning_rate": 1e-6}, "Last": {"model": "Persistence"}}
METHODS |= {"Cycle": {"model": "SeasonalNaive"}}


def cells_of(line):
    return [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]


@pytest.mark.long
def test_a_papers_layout_has_marks_labels_and_costs_and_compiles(shiftcast, tmp_path):
    paper = {"layout": "paper", "metric": ["mae", "rmse", "mape"], "step": [1, 3], "domains": ["source", "weekend"]}
    views = {name: {"metric": name, "step": None, "layout": None} for name in ("discrepancy", "r2")}
    more = {"tasks": {"t": {"data.horizon": 3}}, "seeds": [0, 1], "reference": "Last", "naive": [], "views": views}
    shiftcast(*(command := write_grid(tmp_path, METHODS, epochs=2, **paper, **more)))
    lines = Path("out/tables/grid.md").read_text().split("\n\n")[2].splitlines()  # the weekend's
    head, _, *rows = map(cells_of, lines)
    assert head == ["Method", *(f"step {step} {metric}" for step in (1, 3) for metric in ("MAE", "RMSE", "MAPE"))]
    runs = [[metrics_of(each) for each in Path("out/cells/t").glob(f"{name}/*")] for name in ("b_A*", "Last", "Cycle")]
    means = pd.Series([sum(x["domains"]["weekend"]["by_step"][2]["rmse"] for x in own) / 2 for own in runs])
    assert [float(row[5].strip("*").split()[0]) for row in rows] == pytest.approx(list(means), rel=1e-3)
    assert [len(row[5]) - len(row[5].lstrip("*")) for row in rows] == list(3 - means.rank())

    verdicts = pd.read_csv("out/differences.csv").query("domain == 'weekend' and against == 'Last'")
    assert set(verdicts.method) == {ODD, "Cycle"}
    marks = {"better": "↓", "worse": "↑"}
    assert [re.sub("[^↓↑]", "", rows[i][0]) for i in (0, 2)] == [marks.get(each, "") for each in verdicts.verdict]
    assert verdicts.verdict.isin(marks).any()

    head, _, first, *_ = map(cells_of, Path("out/tables/grid.costs.md").read_text().splitlines()[:5])
    costs = dict(zip(head, first, strict=True))
    assert (costs["Parameters"], costs["Still improving"]) == ("78", "0 of 2")
    assert min(float(costs[name]) for name in ("An epoch, s", "A forecast, ms", "Mean rank")) > 0
    last = runs[1][0]
    for name, value in {
        "discrepancy": last["discrepancy"]["weekend"],
        "r2": 1 - last["domains"]["weekend"]["r2"],
    }.items():
        row = cells_of(Path(f"out/tables/{name}.md").read_text().splitlines()[3])
        assert float(row[2].strip("*").split()[0]) == pytest.approx(value, rel=1e-3)

    latex = Path("out/results.tex").read_text()
    assert re.findall(r"\\label\{tab:(.*?)\}", latex)[:3] == ["grid", "grid-2", "grid.costs"]
    assert r"\multicolumn{3}{c}{step 3}" in latex
    assert "error in weekend" in Path("out/tables/grid.svg").read_text()
    shiftcast(*command)  # it knows these files as its own
    if shutil.which("pdflatex"):
        start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        Path("paper.tex").write_text(start + r"See \ref{tab:grid}.\input{out/results}\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, stdin=subprocess.DEVNULL)


@pytest.mark.long
def test_an_added_method_runs_alone_and_gives_the_table_of_a_whole_run(shiftcast, tmp_path):
    Path("mine.py").write_text("import shiftcast\n\nclass Mine(shiftcast.DLinear):\n    pass\n")
    settings = {"reference": "Last", "costs": False, "methods": {name: METHODS[name] for name in ("Last", "Cycle")}}
    command, add = write_grid(tmp_path, **settings), ["benchmark", "--config=grid.yaml", "--add=mine.Mine"]
    assert "--store" in shiftcast(*add, status=2)
    shiftcast(*command, "--store")
    shiftcast(*add)
    assert [path.name for path in Path("runs/grid-Mine/cells/all").iterdir()] == ["Mine"]

    assert "--data.horizon" in shiftcast(*add, "--data.horizon=2", "--run_dir=other", status=2)
    shiftcast(*write_grid(tmp_path, **settings | {"methods": settings["methods"] | {"Mine": {"model": "mine.Mine"}}}))
    assert Path("runs/grid-Mine/tables/grid.md").read_text() == Path("out/tables/grid.md").read_text()
    verdicts = pd.read_csv("runs/grid-Mine/differences.csv")
    pd.testing.assert_frame_equal(verdicts, pd.read_csv("out/differences.csv"))
    assert len(verdicts.query("method == 'Mine' and against == 'Last'")) == 1
    write_grid(tmp_path, **settings)
    pd.read_csv("series.csv", index_col=0).add(1).to_csv("series.csv")
    assert "the readings or links" in shiftcast(*add, "--run_dir=other", status=2)
    assert not Path("other").exists()


@pytest.mark.long
def test_shards_without_a_common_folder_go_on_from_the_stored_scores_and_give_the_same_tables(shiftcast, tmp_path):
    def ran(folder):
        return sorted(path.name for path in Path(folder, "cells/all").iterdir())

    def errors(folder):
        return pd.read_csv(f"{folder}/results.csv").groupby(["method", "domain"])[["mae", "naive", "skill"]].mean()

    methods = {name: METHODS[name] for name in ("Last", "Cycle")}
    views = {"own": {"methods": ["Cycle"]}, "far": {"step": -1}}
    command = write_grid(tmp_path, methods=methods, seeds=[0], costs=False, views=views)
    shiftcast(*command)
    assert "Only 1 of 2 cells" in shiftcast(*command, "--store", "--shard=1/2", "--run_dir=first")
    assert "Only" not in Path("first/tables/own.md").read_text()
    shiftcast(*command, "--store", "--run_dir=second")
    kept = json.loads(Path("grid.scores.json").read_text())
    for settings in kept["settings"]:  # as other versions would have written them
        settings["--trainer.max_epochs"] = 1.0
        del settings["--tf32"]
    Path("grid.scores.json").write_text(json.dumps(kept))
    shiftcast(*command, "--store", "--run_dir=none")
    assert (ran("first"), ran("second"), list(Path("none/cells").iterdir())) == (["Cycle"], ["Last"], [])
    for folder in ("second", "none"):
        pd.testing.assert_frame_equal(errors(folder), errors("out"))
        assert Path(folder, "results.md").read_text() == Path("out/results.md").read_text()
        pd.testing.assert_frame_equal(pd.read_csv(f"{folder}/differences.csv"), pd.read_csv("out/differences.csv"))
    shiftcast(*command, "--store", "--run_dir=none")  # it knows these tables as its own

    changed = methods | {"Last": methods["Last"] | {"data.batch_size": 3}}
    shiftcast(*write_grid(tmp_path, methods=changed, seeds=[0]), "--store", "--run_dir=third")
    assert ran("third") == ["Last"]
    assert len(pd.read_parquet("grid.windows.parquet").index.unique("run")) == 2
    shiftcast(*write_grid(tmp_path, methods=changed, seeds=[0], step=1), "--store", "--run_dir=fourth")
    assert ran("fourth") == ["Last"]  # which was last stored without its steps

    Path("grid.windows.parquet").write_text("cut short")
    assert "grid.windows.parquet" in shiftcast(*command, "--store", status=2)


@pytest.mark.long
def test_costs_can_be_those_of_one_task(shiftcast, tmp_path):
    tasks = {"near": {"data.horizon": 1}, "far": {"data.horizon": 3}}
    shiftcast(*write_grid(tmp_path, {ODD: METHODS[ODD]}, epochs=2, tasks=tasks, costs=["far"]))
    *lines, caption = Path("out/tables/grid.costs.md").read_text().strip().splitlines()
    costs = dict(zip(cells_of(lines[0]), cells_of(lines[2]), strict=True))
    assert (costs["Parameters"], costs["Still improving"]) == ("78", "0 of 2")
    assert "those on far" in caption
    assert "`costs` names 'for'" in shiftcast(*write_grid(tmp_path, METHODS, tasks=tasks, costs="for"), status=2)


def test_the_shift_suite_has_stored_scores_for_every_cell():
    path = catalog.presets()["benchmarks/shifts"]
    kept = json.loads(path.with_suffix(".scores.json").read_text())["runs"]
    cells = read_grid(path, quick=False).cells(path.parent, [])
    assert all(kept[cell.task][cell.method][str(cell.seed)]["domains"]["shock"]["mae"] > 0 for cell in cells)

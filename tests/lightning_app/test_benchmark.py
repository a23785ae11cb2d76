import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from lightning_app.benchmark.grid import read_grid
from lightning_app.benchmark.ranks import critical_difference
from lightning_app.cli import catalog
from lightning_app.cli.lightning_cli import ShiftcastCLI
from lightning_app.main import main
from tests.support import COMMAND, metrics_of, weights_of, write_files

ODD = "<b>A&B</b> | 100%"
PRESETS = [(name, quick) for name in catalog.presets() if name.startswith("benchmarks/") for quick in (False, True)]


def write_grid(folder, methods, epochs=1, **more):
    write_files(folder)
    flags = {"data.series": "series.csv", "data.edges": "edges.csv", "data.split": "WeekdayWeekend"}
    flags |= {"trainer.max_epochs": epochs, "pictures": False, "patience": None, "data.batch_size": 16}
    Path("grid.yaml").write_text(yaml.safe_dump({"methods": methods, "flags": flags, **more}, sort_keys=False))
    return ["benchmark", "--config=grid.yaml", "--run_dir=out"]


@pytest.mark.long
def test_shards_run_a_grid_once_list_a_failed_cell_and_write_the_tables(shiftcast, tmp_path, capsys):
    methods = {ODD: {"model": "Drift", "model.span": 2}, "Broken": {"model": "Drift", "model.span": 0}}
    tasks = {"near": {"data.horizon": 1}, "far": {"data.horizon": 3}}
    command = write_grid(tmp_path, methods, tasks=tasks, paper={ODD: {"far": 9.5}})
    assert "2 of 4 cells" in shiftcast(*command, "--shard=0/2", "--jobs=2")
    finished = {path: path.stat().st_mtime_ns for path in Path("out").rglob("metrics.json")}
    with pytest.raises(SystemExit, match="1"):
        main(command)
    assert "Failed: out/cells/far/Broken/seed0: Drift's span is 0" in capsys.readouterr().out
    assert {path: path.stat().st_mtime_ns for path in Path("out").rglob("metrics.json")} == finished

    row = pd.read_csv("out/results.csv").set_index(["method", "task", "domain"]).loc[ODD, "far", "weekend"]
    metrics = metrics_of(Path("out", row.run))
    mae, naive = metrics["domains"]["weekend"]["mae"], min(s["weekend"]["mae"] for s in metrics["baselines"].values())
    assert (row.mae, row.skill, row.discrepancy) == pytest.approx(
        (mae, 1 - mae / naive, metrics["discrepancy"]["weekend"])
    )
    assert pd.read_csv("out/differences.csv").set_index("task").difference["far"] == pytest.approx(
        mae - naive, rel=1e-4
    )
    assert r"| \<b\>A\&B\</b\> \| 100% |" in Path("out/results.md").read_text()
    assert float(re.search(r"([\d.]+) \(9.5\)", Path("out/results.md").read_text())[1]) == pytest.approx(mae, abs=1e-3)
    assert r"A\&B\textless{}/b\textgreater{} \textbar{} 100\% &" in Path("out/results.tex").read_text()
    page = Path("out/report.html").read_text()
    assert all(text in page for text in ("&lt;b&gt;A&amp;B", "Broken failed on far", "Average ranks", "Persistence"))
    assert ODD not in page
    assert "other settings" in shiftcast(*command, "--data.history=3", status=2)


def test_one_forecast_has_one_skill_whatever_its_history_and_windows(shiftcast, tmp_path):
    methods = {f"last of {history}": {"model": "Persistence", "data.history": history} for history in (1, 12, 6)}
    split = {"data.split": "DateRanges", "data.split.keep_history": True, "data.horizon": 1}
    split["data.split.targets"] = {"first": ["2024-01-04", "2024-01-04"], "later": ["2024-01-07", "2024-01-07"]}
    command = write_grid(tmp_path, methods, tasks={"": split})
    assert "with target periods in the training histories" in shiftcast(*command)
    results = pd.read_csv("out/results.csv").dropna(subset="run").set_index(["domain", "method"])
    series = pd.read_csv("series.csv", index_col=0).to_numpy()
    errors = np.abs(np.diff(series, axis=0))
    assert results.mae["first"].tolist() == pytest.approx([errors[h - 1 : 23].mean() for h in (1, 12, 6)], rel=1e-5)
    assert results.other_values["first"].tolist() == [False, True, True]
    for domain in ("first", "later"):
        assert results.skill[domain].tolist() == pytest.approx([results.skill[domain].iloc[0]] * 3)
    runs = [metrics_of(Path("out", run)) for run in results.run["later"]]
    best = [min(scores["later"]["mae"] for scores in run["baselines"].values()) for run in runs]
    assert results.naive["later"].tolist() == pytest.approx([min(best)] * 3)
    assert (
        pd.read_csv("out/differences.csv").query("against not in @methods").groupby("domain").difference.std().max()
        < 1e-6
    )

    run = Path("out", results.run.iloc[0])
    assert "monitor" not in runs[0]
    assert all("Training histories hold steps" in (run / file).read_text() for file in ("log.txt", "report.html"))


def test_another_grid_in_the_folder_reuses_a_cell_under_another_name(shiftcast, tmp_path, monkeypatch):
    Path("watched.yaml").write_text("monitor: true")
    flags = {"config": "watched.yaml", "model": "Drift"}
    shiftcast(*write_grid(tmp_path, {"first": flags}))
    assert "monitor" in metrics_of("out/cells/all/first/seed0")
    write_grid(tmp_path, {"second": flags})
    monkeypatch.setattr("lightning_app.benchmark.command.run_cells", None)
    shiftcast("benchmark", f"--config={Path('grid.yaml').rename('other.yaml')}", "--run_dir=out")
    assert metrics_of("out/cells/all/second/seed0") == metrics_of("out/cells/all/first/seed0")
    assert "| first |" in Path("out/tables/grid.md").read_text()
    assert "| second |" in Path("out/tables/other.md").read_text()


@pytest.mark.slow
def test_a_killed_benchmark_resumes_to_the_same_weights(shiftcast, tmp_path):
    command = write_grid(tmp_path, {"RDGCN": {"model": "RDGCN"}}, epochs=60, seeds=[0, 1])
    first, second = (Path(f"out/cells/all/RDGCN/seed{seed}") for seed in range(2))
    process = subprocess.Popen([COMMAND, *command], start_new_session=True)
    while not (second / "checkpoints/best.ckpt").exists():
        assert process.poll() is None
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    written = (first / "metrics.json").stat().st_mtime_ns
    assert "1 of 2 cells are already finished" in shiftcast(*command)
    assert (first / "metrics.json").stat().st_mtime_ns == written
    shiftcast("fit", f"--config={second}/config.yaml", "--run_dir=unbroken")
    resumed, unbroken = (weights_of(f"{run}/checkpoints/last.ckpt") for run in (second, "unbroken"))
    assert all(resumed[key].equal(unbroken[key]) for key in unbroken)
    spread = np.std([metrics_of(run)["domains"]["weekend"]["mae"] for run in (first, second)], ddof=1)
    assert float(re.search(r"± ([\d.]+)", Path("out/results.md").read_text())[1]) == pytest.approx(spread, abs=5e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("method: {}", "did you mean methods"),
        ("methods: [nowhere]", "no preset"),
        ("methods: {a: {seeds: [0, 1]}}", "the `seeds` of 'a' are not among"),
        ("methods: [demo]\nviews: {b: {metrc: rmse}}", "did you mean metric"),
        ("methods: [demo]\nviews: {b: {methods: [demon]}}", "did you mean demo"),
        ("methods: [demo]\nviews: {../b: {}}", "cannot name a file"),
        ("tasks: [demo]\nmethods: {a: {tasks: [demon]}}", "did you mean demo"),
        ("methods: [demo]\nstep: 2\nchannel: speed", "by `step`, by `channel` or by `rollout`"),
        ("methods: [demo]\nstep: 0", "count steps from 1"),
        ("methods: [demo]\npaper: {demo: 3}", "no table of numbers"),
    ],
)
def test_a_wrong_grid_is_refused_before_anything_runs(shiftcast, text, words):
    Path("grid.yaml").write_text(text)
    assert words in shiftcast("benchmark", "--config=grid.yaml", status=2)


@pytest.mark.parametrize(("name", "quick"), PRESETS)
@pytest.mark.long
def test_a_benchmark_preset_expands_to_cells_in_folders_of_their_own(name, quick):
    path = catalog.presets()[name]
    grid = read_grid(path, quick)
    cells = grid.cells(path.parent, [])
    assert len({cell.path for cell in cells}) == len(cells)
    assert {cell.task for cell in cells} == set(grid.tasks)
    assert {cell.method for cell in cells} == set(grid.methods)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "quick"), PRESETS)
def test_every_method_and_task_of_a_benchmark_preset_parses(name, quick):
    path = catalog.presets()[name]
    grid = read_grid(path, quick)
    for cell in grid.cells(path.parent, []):
        if cell.seed == 0 and (cell.task == next(iter(grid.tasks)) or cell.method == next(iter(grid.methods))):
            assert ShiftcastCLI("fit", list(cell.arguments)).datamodule.dataset is not None


def test_the_critical_difference_matches_the_published_table():
    assert critical_difference(4, 14) == pytest.approx(2.569 * (4 * 5 / (6 * 14)) ** 0.5, rel=1e-3)

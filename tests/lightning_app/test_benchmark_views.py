"""The naive reference, the views and the layout of a benchmark's tables, from runs whose scores are made up."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import gmean

from lightning_app.benchmark.grid import read_grid
from tests.support import write_files

WEEKS = ["week1", "week2", "week3"]
# Errors [method, task, seed, week]. Each other score is a fixed multiple of these.
ERRORS = np.random.default_rng(0).uniform(1, 3, (9, 9, 3, 3))
PERSISTENCE, DRIFT = np.array([4.0, 5.0, 6.0]), np.array([3.0, 7.0, 4.0])


def scores(errors, count=9):
    def one(error):
        by_step = [{"mae": error * step} for step in (0.5, 1.0, 1.5)]
        by_channel = {"cases": {"mae": 10 * error}, "deaths": {"mae": error / 10}}
        return {"count": count, "mae": error, "rmse": 2 * error, "by_step": by_step, "by_channel": by_channel}

    return {domain: one(error) for domain, error in zip(["source", *WEEKS], [1.0, *errors], strict=True)}


def metrics(method, task, seed):
    errors = ERRORS[method, task, seed]
    naive = {"Persistence": PERSISTENCE, "Drift": DRIFT, "SeasonalMedian": 9 * DRIFT}
    rollouts = {
        week: {
            form: {"Net": {"mae": factor * error}, "Persistence": {"mae": factor * 8}}
            for form, factor in {"observed": 3, "free_running": 7}.items()
        }
        for week, error in zip(WEEKS, errors, strict=True)
    }
    found = {"model": "Net", "data": "made up", "parameters": 1, "details": [], "training": {"cpu_seconds": 2.0}}
    return found | {
        "domains": scores(errors),
        "baselines": {name: scores(each) for name, each in naive.items()},
        "rollout": rollouts,
    }


@pytest.fixture
def benchmark_of(shiftcast, monkeypatch):
    monkeypatch.setattr("lightning_app.benchmark.publish._figures", lambda *arguments: {})

    def run(methods=2, tasks=1, metrics=metrics, status=0, **keys):
        grid = {"methods": {f"m{i}": {} for i in range(methods)} if isinstance(methods, int) else methods}
        grid |= {"tasks": [f"t{i}" for i in range(tasks)], **keys}
        Path("grid.yaml").write_text(yaml.safe_dump(grid))
        for cell in read_grid(Path("grid.yaml"), False).cells(Path(), []):
            (folder := "out" / cell.path).mkdir(parents=True)
            found = metrics(int(cell.method[1]), int(cell.task[1]), cell.seed)
            (folder / "metrics.json").write_text(json.dumps(found))
        return shiftcast("benchmark", "--config=grid.yaml", "--run_dir=out", status=status)

    return run


def tables(name="grid"):
    found = []
    for part in Path(f"out/tables/{name}.md").read_text().split("\n\n"):
        if part.startswith("|"):
            header, _, *rows = ([c.strip(" *") for c in line.split("|")[1:-1]] for line in part.splitlines())
            found.append(pd.DataFrame(rows, columns=header).set_index(header[0]))
    return found


def numbers(cells):
    return pytest.approx([float(re.match(r"[-+\d.]+", cell)[0]) for cell in cells], rel=2e-3)


def test_every_method_is_measured_against_each_baseline_at_its_best(benchmark_of):
    def longer_history_helps_drift(method, task, seed):
        found = metrics(0, task, seed)
        found["baselines"]["Drift"] = scores(DRIFT / (1 + method))
        return found

    benchmark_of(metrics=longer_history_helps_drift)
    (table,) = tables()
    assert list(table.index) == ["m0", "m1", "Persistence", "Drift"]
    assert list(table) == [*WEEKS, "Skill", "CPU s", "Parameters"]
    assert numbers(table.loc["Drift", WEEKS]) == DRIFT / 2
    skill = 1 - gmean(ERRORS[0, 0, 0] / (DRIFT / 2))
    assert list(table.Skill[["m0", "m1", "Drift"]]) == [f"{skill:+.1%}", f"{skill:+.1%}", "+0.0%"]
    results = pd.read_csv("out/results.csv")
    released = "method seed task data horizon domain detail naive count mae rmse discrepancy parameters run skill"
    assert set(released.split()) <= set(results)
    assert list(results.query("method == 'm0' and domain != 'source'").naive) == pytest.approx(DRIFT / 2)


def test_easier_windows_give_a_method_no_skill_and_do_not_set_the_reference(benchmark_of):
    def last_method_has_half_the_errors(method, task, seed):
        share, count = (0.5, 20) if method == 2 else (1, 9)
        naive = {"Persistence": scores(share * PERSISTENCE, count), "Drift": scores(share**2 * DRIFT, count)}
        return metrics(0, 0, 0) | {"domains": scores(share * ERRORS[0, 0, 0], count), "baselines": naive}

    assert "† marks" in benchmark_of(3, metrics=last_method_has_half_the_errors)
    (table,) = tables()
    assert numbers(table.loc["Drift", WEEKS]) == DRIFT
    assert table.Skill["m0"] == table.Skill["m2"] == f"{1 - gmean(ERRORS[0, 0, 0] / np.fmin(DRIFT, PERSISTENCE)):+.1%}"
    assert ["†" in cell for cell in table.week1] == [False, False, True, False, False]


@pytest.mark.long
def test_stored_scores_give_the_same_tables_by_channel_and_of_rollouts(benchmark_of, shiftcast, tmp_path):
    write_files(tmp_path)
    views = {"channels": {"channel": ["cases", "deaths"]}, "rollouts": {"rollout": ["observed", "free_running"]}}
    benchmark_of(methods=1, views=views, flags={"data.series": "series.csv", "model": "Persistence"})
    for folder in ("out", "elsewhere"):
        shiftcast("benchmark", "--config=grid.yaml", f"--run_dir={folder}", "--store")
    assert not list(Path("elsewhere/cells").iterdir())
    for name in views:
        assert Path(f"elsewhere/tables/{name}.md").read_text() == Path(f"out/tables/{name}.md").read_text()


def test_views_show_other_scores_of_the_same_runs(benchmark_of):
    views = {
        "rmse": {"metric": "rmse", "step": None, "methods": ["m1"], "naive": ["SeasonalMedian"], "tasks": ["t1"]},
        "steps": {"step": [1, -1, "all"], "domains": ["week2"], "tasks": ["t0"]},
        "means": {"channel": ["cases", "deaths"], "mean": "domains", "tasks": ["t0"], "paper": {"m0": {"cases": 7}}},
        "tasks": {"mean": "tasks"},
        "rollouts": {"rollout": ["observed", "free_running"], "domains": ["week3"]},
    }
    benchmark_of(tasks=2, seeds=[0, 1], step=2, views=views)
    errors = ERRORS[:2, :2, :2].mean(2)
    rmse, steps, means, tasks, rollouts = (tables(name)[0] for name in views)
    assert list(rmse.index) == ["m1", "SeasonalMedian"]
    assert numbers(rmse.loc["m1", WEEKS]) == 2 * errors[1, 1]
    assert numbers(steps.loc["m0", ["step 1", "last step", "all steps"]]) == errors[0, 0, 1] * np.array([0.5, 1.5, 1])
    assert numbers(means.cases) == 10 * np.array([*errors[:, 0].mean(1), PERSISTENCE.mean(), DRIFT.mean()])
    assert means.cases["m0"].endswith(f"± {10 * ERRORS[0, 0, :2].mean(1).std(ddof=1):.2f} (7)")
    assert means.Skill["Drift"] == "+0.0%"
    assert numbers(tasks.loc["m1", WEEKS]) == errors[1].mean(0)
    assert numbers(rollouts["t1 free_running"]) == 7 * np.array([*errors[:, 1, 2], 8])
    captions = [line for line in Path("out/results.md").read_text().splitlines() if line and line[0] != "|"]
    sentences = [sentence for line in captions for sentence in line.split(". ")]
    assert len(set(sentences)) == len(sentences) > len(views)


@pytest.mark.parametrize(("unit", "shown"), [(1e-5, "1.2e-04 ± 1.0e-05"), (1e-3, "0.01200 ± 0.00100")])
def test_the_spread_of_small_errors_is_written_like_their_mean(benchmark_of, unit, shown):
    def small(method, task, seed):
        return metrics(method, task, seed) | {"domains": scores(np.full(3, (11 + seed) * unit))}

    benchmark_of(metrics=small, seeds=[0, 1, 2])
    assert tables()[0].week1["m0"] == shown


def test_a_view_of_a_score_that_no_run_has_is_refused(benchmark_of):
    assert "`channel` ['cases', 'death']" in benchmark_of(views={"b": {"channel": ["cases", "death"]}}, status=2)


def test_a_method_may_have_fewer_tasks_and_a_view_may_replace_the_main_table(benchmark_of):
    benchmark_of({"m0": {}, "m1": {"tasks": "t1"}}, tasks=2, views={"grid": {"tasks": ["t1"]}})
    assert sorted(str(x.relative_to("out/cells")) for x in Path("out/cells").glob("*/*")) == ["t0/m0", "t1/m0", "t1/m1"]
    assert [float(x.strip("*")) for x in tables()[0].week1[:2]] == pytest.approx(ERRORS[:2, 1, 0, 0], abs=1e-3)
    assert set(pd.read_csv("out/results.csv").task) == {"t0", "t1"}


def test_a_mean_is_marked_if_one_of_its_runs_was_still_improving(benchmark_of):
    def stopped_early(method, task, seed):
        return metrics(method, task, seed) | {"training": {"still_improving": method == seed == 1}}

    assert "‡ marks a mean" in benchmark_of(metrics=stopped_early, seeds=[0, 1])
    assert ["‡" in cell for cell in tables()[0].week1[:3]] == [False, True, False]


def test_a_method_may_have_fewer_seeds_and_the_caption_says_so(benchmark_of):
    assert "3 seeds (1 for m1)" in benchmark_of({"m0": {}, "m1": {"seeds": [0]}}, seeds=[0, 1, 2])
    assert [path.name for path in Path("out/cells/t0/m1").iterdir()] == ["seed0"]
    assert ["±" in cell for cell in tables()[0].week1[:2]] == [True, False]


@pytest.mark.parametrize(("methods", "tasks", "count"), [(3, 2, 1), (2, 3, 2), (6, 3, 3)])
def test_no_table_is_wider_than_eight_columns_and_every_error_is_shown_once(benchmark_of, methods, tasks, count):
    benchmark_of(methods, tasks)
    found = tables()
    assert len(found) == count
    assert max(table.shape[1] + 1 for table in found) <= 8
    shown = [table.drop(columns=["Domain", "Skill", "Best naive"], errors="ignore") for table in found[count > 1 :]]
    cells = [cell for table in shown for name, row in table.iterrows() if name[:1] in "mt" for cell in row]
    assert sorted(map(float, cells)) == pytest.approx(np.sort(ERRORS[:methods, :tasks, 0], axis=None), abs=1e-3)

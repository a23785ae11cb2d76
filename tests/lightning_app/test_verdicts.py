"""Better and worse, on simulated errors whose truth is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

from lightning_app.benchmark.differences import differences
from lightning_app.benchmark.grid import read_grid
from lightning_app.benchmark.ranks import critical_difference, draw_ranks, ranks_by_dataset
from models.analysis.difference import Difference, mae_difference, shortfall, windows_per_horizon
from tests.benchmarks.verdict_rates import rates, related_noise

ONES = np.ones(100)


@pytest.mark.parametrize(("seeds", "least_found"), [((2, 2), 0.3), ((3, 3), 0.65), ((5, 5), 0.8), ((3, 1), 0.55)])
def test_equal_methods_get_a_verdict_about_once_in_twenty_and_a_real_gap_is_found(seeds, least_found):
    cases = [((1, 0, 0), 100, 0), ((0.9, 0.1, 0), 100, 0.9), ((0, 1, 0), 30, 0), ((0.45, 0.1, 0.45), 100, 0.5)]
    cases.append(((0.1, 0.1, 0.8), 600, 0.9))
    rng = np.random.default_rng(0)
    false, found = np.transpose([rates(rng, 150, seeds, *case) for case in cases])
    assert 0.02 <= false.mean() <= 0.07
    assert false.max() <= 0.11
    assert found.mean() >= least_found


def test_where_only_seeds_vary_the_interval_is_welchs():
    first, second = np.array([3.0, 3.4, 3.1]), np.array([2.5, 2.4, 2.45])
    count = np.arange(1, 101)
    found = mae_difference(np.outer(first, count), np.outer(second, count), count)
    expected = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(expected))


def test_seeds_that_agree_count_as_a_method_without_randomness():
    ours, theirs = 10 + related_noise(np.random.default_rng(0), (2, 100), 0.5) / 10
    once, thrice = (mae_difference(np.tile(ours, (seeds, 1)), theirs + 1, ONES) for seeds in (1, 3))
    assert (thrice.low, thrice.high, thrice.verdict) == (pytest.approx(once.low), pytest.approx(once.high), "better")
    assert mae_difference(ours * (1 + 1e-7), ours, ONES).verdict == "within noise"


def test_a_period_that_is_short_beside_its_horizon_or_its_drift_gets_no_verdict():
    noise = np.random.default_rng(0).normal(size=100)
    assert mae_difference(noise[:9] + 9, ONES[:9], ONES[:9]).verdict == "too few windows"
    assert mae_difference(noise + 9, ONES, ONES, windows_per_horizon(np.arange(100), 24)).verdict == "too few windows"
    assert mae_difference(noise + 9, ONES, ONES, windows_per_horizon(7 * np.arange(100), 24)).verdict == "worse"
    assert mae_difference(np.linspace(1, 9, 100), ONES, ONES).verdict == "too few windows"


def test_a_model_loses_to_a_naive_forecast_only_beyond_noise():
    assert "loses to the naive Drift" in shortfall("Net", "Drift", 2, 1, Difference(1, 0.5, 1.5))
    assert "loses" not in shortfall("Net", "Drift", 2, 1, Difference(1, -0.5, 2.5))


def verdicts(shiftcast, monkeypatch, levels, **keys):
    """Of a benchmark whose runs have these MAEs, by method and seed, beside persistence's 20."""
    monkeypatch.setattr("lightning_app.benchmark.publish._figures", lambda *arguments: {})
    methods = {name: {"seeds": list(range(len(own)))} for name, own in levels.items()}
    Path("grid.yaml").write_text(yaml.safe_dump({"methods": methods, "seeds": [0, 1, 2], **keys}))
    rng = np.random.default_rng(0)
    naive = 20 + rng.normal(0, 0.1, 100)
    for cell in read_grid(Path("grid.yaml"), False).cells(Path(), []):
        errors = levels[cell.method][cell.seed] + rng.normal(0, 0.1, 100)
        own, theirs = (
            {domain: {"count": 100, "mae": each.mean(), "by_step": [{}]} for domain in ("source", "2021")}
            for each in (errors, naive)
        )
        metrics = {"model": cell.method, "data": "made up", "parameters": 0, "details": [], "domains": own}
        metrics["zero_shot"] = cell.method == "pretrained"
        (tables := "out" / cell.path / "tables").mkdir(parents=True)
        (tables.parent / "metrics.json").write_text(json.dumps(metrics | {"baselines": {"Persistence": theirs}}))
        windows = {"domain": "2021", "origin": range(100), "count": 1, "model": errors, "Persistence": naive}
        pd.DataFrame(windows).to_csv(tables / "errors_by_window.csv", index=False)
    shiftcast("benchmark", "--config=grid.yaml", "--run_dir=out")
    return pd.read_csv("out/differences.csv").set_index(["method", "against"]).verdict.to_dict()


def test_a_benchmark_allows_for_seeds_and_gives_one_seed_no_verdict(shiftcast, monkeypatch):
    levels = {"A": [9.0, 10.0, 9.6], "B": [9.4, 10.4, 10.0], "far": [15.0, 15.4, 15.2], "once": [17.0]}
    found = verdicts(shiftcast, monkeypatch, levels)
    assert [found[name, "A"] for name in ("B", "far", "once")] == ["within noise", "worse", "one seed"]
    assert [found[name, "Persistence"] for name in ("A", "once")] == ["better", "better with this seed"]


def test_an_overview_counts_the_verdicts_against_its_reference_and_a_zero_shot_run_needs_one_seed(
    shiftcast, monkeypatch
):
    levels = {
        "A": [9.0, 10.0, 9.6],
        "B": [9.4, 10.4, 10.0],
        "far": [15.0, 15.4, 15.2],
        "pretrained": [5.0],
        "once": [5.0],
    }
    verdicts(shiftcast, monkeypatch, levels, tasks=list("abcdef"), reference="A")
    head, _, *rows = (line.split(" | ") for line in Path("out/tables/grid.md").read_text().splitlines()[:7])
    assert [row[3].strip(" |") for row in (head, *rows)] == ["Better : worse", "", "0 : 0", "0 : 6", "", "6 : 0"]


def test_picking_the_best_of_many_equal_methods_makes_few_of_the_others_worse():
    rng, methods, tasks = np.random.default_rng(0), 8, 25
    errors = 100 + rng.normal(size=(tasks * methods * 3, 1)) + rng.normal(size=(tasks * methods * 3, 30))
    index = pd.MultiIndex.from_product([range(tasks), list("abcdefgh"), range(3)], names=["task", "method", "seed"])
    runs = index.to_frame(index=False).assign(is_naive=False, domain="d", horizon=1)
    tables = (pd.DataFrame({"domain": "d", "count": 1, "model": each, "Drift": 200.0}) for each in errors)
    windows = dict(zip(index, tables, strict=True))
    assert (differences(runs, windows, ()).query("against != 'Drift'").verdict == "worse").mean() <= 0.09


def test_the_periods_of_one_dataset_count_once_in_the_ranks():
    rng, datasets = np.random.default_rng(0), pd.Series(np.repeat(list("uvwxyz"), 3))
    luck = [pd.DataFrame(rng.normal(size=(4, 6)).repeat(3, axis=1)) for _ in range(100)]
    ranges = [np.ptp(ranks_by_dataset(each, datasets).mean(axis=1)) for each in luck]
    assert np.mean(np.array(ranges) > critical_difference(4, 6)) <= 0.08
    titles = [draw_ranks(ranks_by_dataset(luck[0], datasets), seeded).axes[0].get_title() for seeded in (True, False)]
    assert titles == [
        f"average rank over 6 datasets; critical difference {critical_difference(4, 6):.2f}",
        "average rank over 6 datasets; no test with one seed",
    ]

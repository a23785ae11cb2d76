"""What keeps a large graph affordable, counted on small ones. tests/benchmarks/scale.py has the times."""

import numpy as np
import pandas as pd
import pytest

from callbacks.evaluation import naive
from callbacks.evaluation.plots import ForecastPlots
from callbacks.evaluation.scoreboard import Scoreboard
from callbacks.online import monitor
from callbacks.online.ensemble import SafetyNet
from datamodules.graph import Graph
from datamodules.machine import export
from datamodules.readers import ids
from datamodules.readers.graphs import coordinates
from datamodules.settings import DataSettings
from datamodules.windows.gather import Windows
from lightning_app.report.timeline import alarm_share
from models.baselines import recurring
from models.baselines.naive import ExponentialSmoothing, Persistence
from models.online import monitor as online_monitor
from models.rdgcn import RDGCN
from models.training import validation
from tests.support import data_module, metrics_of, plain_trainer, tiny_series, write_files


def calls_of(monkeypatch, owner, name):
    """The arguments of each call from now on."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(given) or function(*given, **named))
    return calls


def test_baselines_are_fitted_once_and_share_their_lags_and_medians_with_the_online_ensemble(monkeypatch):
    fits, medians = (
        calls_of(monkeypatch, ExponentialSmoothing, "summarise"),
        calls_of(monkeypatch, recurring, "nan_median"),
    )
    series = tiny_series(120, frequency="1D")
    series.values[::7] += 500  # so that the baselines choose the week, as the online ensemble does
    model, data = Persistence(), data_module(series)
    trainer = plain_trainer(callbacks=[Scoreboard(), SafetyNet()])
    trainer.test(model, data, verbose=False)
    medians.clear()
    trainer.test(model, data, verbose=False)
    assert len(fits) == 1
    assert len(medians) == 2 * 3  # of 1 and of 8 weeks, in one batch of each pass and the one between them

    windows, reads = data.domain_windows("source"), calls_of(monkeypatch, Windows, "read")
    assert len(windows.batch(windows.origins).lagged) == 2
    assert len(reads) == 2 + 2  # the history and the target too


def test_a_large_graph_s_baselines_choose_their_settings_on_a_sample_of_nodes(monkeypatch):
    monkeypatch.setattr(naive, "_LARGE_GRAPH", 20)
    monkeypatch.setattr(naive, "_SAMPLED_NODES", 10)
    fits, data = calls_of(monkeypatch, ExponentialSmoothing, "summarise"), data_module(tiny_series(400, 30))
    baselines, batch = naive.fitted_baselines(data), data.train_windows().sample(2)
    assert len(fits[0][1].nodes) == 10
    assert baselines["SeasonalNaive"].info.statistics["period"] == 24
    assert all(baselines[name](batch).shape == (2, 1, 30, 1) for name in ("SeasonalMedian", "DampedGrowth"))


def test_the_pictures_keep_only_the_nodes_that_they_show():
    plots = ForecastPlots()
    plain_trainer(callbacks=[plots, Scoreboard()]).test(
        Persistence(), data_module(tiny_series(nodes=50)), verbose=False
    )
    for trace in plots.traces.values():
        assert trace.first.history.shape == (1, 12, 2, 1)
        assert not trace.first.lagged


def test_the_monitor_finds_the_same_in_blocks_of_nodes_and_keeps_enough_steps(shiftcast, tmp_path, monkeypatch):
    series = tiny_series(steps=160, nodes=7)
    series.values[140:, 5] += 100
    series.values[120:, 2] = series.values[120, 2]
    flags = ["fit", "--model=Persistence", *write_files(tmp_path, series), "--pictures=false"]
    shiftcast(*flags, "--run_dir=whole")
    monkeypatch.setattr(online_monitor, "_BLOCK_VALUES", 150)
    monkeypatch.setattr(monitor, "_MOST_VALUES", 7 * 8)  # as for a million nodes
    shiftcast(*flags, "--run_dir=blocks")
    assert {alarm["node"] for alarm in metrics_of("whole")["monitor"]["alarms"]} == {"n2", "n5"}
    assert metrics_of("blocks")["monitor"] == metrics_of("whole")["monitor"]


def test_the_share_of_nodes_with_an_alarm_counts_overlapping_alarms_once():
    rng, data = np.random.default_rng(0), data_module(tiny_series(60, 9)).prepared
    node, first = rng.integers(9, size=40), rng.integers(50, size=40)
    last, covered = first + rng.integers(10, size=40), np.zeros((9, 60))
    for row in range(40):
        covered[node[row], first[row] : last[row] + 1] = 1
    times = data.series.times.map(str)
    alarms = pd.DataFrame({"node": node.astype(str), "start": times[first], "end": times[last]})
    np.testing.assert_allclose(alarm_share(alarms, data, np.arange(15, 45)), covered.mean(0)[15:45])
    assert not alarm_share(alarms[:0], data, np.arange(15, 45)).any()


def test_long_tables_are_written_whole_as_parquet(shiftcast, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "LONGEST_CSV", 20)
    shiftcast("fit", "--model=Persistence", *write_files(tmp_path), "--run_dir=run")
    files = {path.name for path in (tmp_path / "run/tables").iterdir()}
    assert files == set(metrics_of("run")["tables"])
    assert files >= {"errors_by_window.csv", "errors_by_node.parquet", "nodes_against_naive.parquet"}
    assert len(pd.read_parquet("run/tables/nodes_against_naive.parquet")) == 5 * 5
    assert "tables/errors_by_node.parquet" in (tmp_path / "run/report.html").read_text()
    assert export.write_table(pd.DataFrame({"mixed": ["a", 1] * 20}), tmp_path / "odd/own") == "own.csv"
    assert [path.name for path in (tmp_path / "odd").iterdir()] == ["own.csv"]


def test_ids_that_are_spelt_alike_are_joined_without_a_search(monkeypatch):
    nodes, loosened = [f"s-{number}" for number in range(100)], calls_of(monkeypatch, ids, "loose_id")
    assert ids.match_ids(nodes[::-1], nodes).tolist() == list(range(100))[::-1]
    assert not loosened
    assert ids.match_ids(["S-7", "t"], nodes).tolist() == [7, -1]


def test_edges_are_sorted_and_the_heaviest_of_each_is_kept():
    rng = np.random.default_rng(0)
    edges = pd.DataFrame({"a": rng.integers(8, size=99), "b": rng.integers(8, size=99), "w": rng.random(99, "float32")})
    expected, graph = edges[edges.a != edges.b].groupby(["a", "b"]).w.max(), Graph.from_edges(9, *edges.T.to_numpy())
    assert list(zip(*graph.edge_index, strict=True)) == list(expected.index)
    assert graph.weight.tolist() == expected.tolist()
    assert graph.isolated.tolist() == [8]


@pytest.mark.parametrize("side", [3, 12, 10**6])
def test_nearest_neighbours_equal_a_full_search_with_ties_to_the_earlier_point(side):
    points = np.random.default_rng(0).integers(side, size=(150, 2)).astype(float)
    distance = np.linalg.norm(points[:, None] - points, axis=2).astype(np.float32) + np.diag(np.full(150, np.inf))
    (_, targets), _ = coordinates._nearest(points, 4)
    assert targets.tolist() == distance.argsort(1, kind="stable")[:, :4].ravel().tolist()


def test_a_graph_of_over_ten_thousand_nodes_is_validated_once(monkeypatch):
    def validations():
        trainer = plain_trainer(max_epochs=8, num_sanity_val_steps=0, callbacks=[validation.FewValidations(3)])
        trainer.fit(RDGCN(), data_module())
        return len(begun)

    begun = calls_of(monkeypatch, RDGCN, "on_validation_epoch_start")
    assert validations() == 3
    monkeypatch.setattr(validation, "_MOST_NODES", 4)
    assert validations() == 3 + 1


def test_many_nodes_with_two_spellings_are_joined_unless_they_share_a_time(tmp_path):
    days, names = pd.date_range("2024-01-01", periods=20), [f"town{number}" for number in range(6)]
    rows = [(day, name.upper() if day.day > 15 else name, day.day) for day in days for name in names]
    rows += [(day, "Other", 1) for day in days] + [(day, "OTHER", 2) for day in days]
    pd.DataFrame(rows, columns=["date", "node", "sales"]).to_csv(tmp_path / "long.csv", index=False)
    series, _ = DataSettings(series=str(tmp_path / "long.csv")).load()
    assert series.nodes == ("OTHER", "Other", *names)
    assert (series.values[:, 2:, 0] == np.arange(1, 21)[:, None]).all()

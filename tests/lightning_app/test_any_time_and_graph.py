"""Forecasts at any time, from any sampling and on other graphs, through the command."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.graph import Graph
from lightning_app.main import main
from tests.support import QUIET, metrics_of, tiny_graph, tiny_series, weights_of, write_files

BRIEF = ["--trainer.max_epochs=2", "--trainer.limit_train_batches=2", "--trainer.logger=false", "--data.horizon=3"]
SMALL = ["--model=DeepGraphONet", "--model.width=8", "--model.resolution_independent=true", *BRIEF]
SUBGRAPH = ["--data.split=Subgraph", "--data.split.seen=[n0,n1,n2]", "--test_after_fit=false"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    assert main(["fit", *SMALL, *SUBGRAPH, *write_files(folder), *QUIET, f"--run_dir={folder / 'run'}"]) == 0
    return folder


@pytest.fixture
def predict(shiftcast, trained):
    def run(*flags, status=0):
        said = shiftcast("predict", f"--ckpt_path={trained}/run/checkpoints/best.ckpt", *flags, status=status)
        return said if status else pd.read_csv("forecast.csv")

    return run


def test_nodes_outside_the_training_subgraph_cannot_affect_training(shiftcast, trained, tmp_path):
    series, (source, target) = tiny_series(), tiny_graph().edge_index
    series.values[:, 3:] = series.values[::-1, 3:] * 100
    series.values[::2, 4] = np.nan
    graph = Graph.from_edges(5, [*source, 4, 4, 1], [*target, 0, 1, 3])
    shiftcast("fit", *SMALL, *SUBGRAPH, *write_files(tmp_path, series, graph), "--run_dir=run")
    for name in ("best", "last"):
        weights = (weights_of(folder / f"run/checkpoints/{name}.ckpt") for folder in (trained, tmp_path))
        torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_predict_between_steps_and_not_beyond_the_horizon(predict):
    whole, chosen = predict(), predict("--at=2h,25min")
    assert chosen.time.unique().tolist() == ["2024-01-10 23:25:00", "2024-01-11 01:00:00"]
    assert chosen.forecast[chosen.step == 2].tolist() == pytest.approx(whole.forecast[whole.step == 2].tolist())
    assert "outside the horizon of 3 steps" in predict("--at=181min", status=2)
    assert "such as 7min" in predict("--at=2", status=2)


def test_irregular_rows_are_read_at_their_own_times(predict, trained):
    """Straight lines give the same forecast however they are sampled, even by nodes that report at different times."""

    def lines(name, minutes_of):
        end = pd.Timestamp("2024-02-01 10:07")
        rows = [(end - pd.Timedelta(minutes=m), f"n{n}", 50 + n * m / 200) for n in range(5) for m in minutes_of(n)]
        pd.DataFrame(rows, columns=["time", "node", "value"]).to_csv(name, index=False)
        return f"--data.series={name}", f"--data.edges={trained / 'edges.csv'}"

    regular = predict(*lines("regular.csv", lambda node: range(0, 661, 60)), "--model.sampled=1")
    files = lines("irregular.csv", lambda node: [0, 13 + node, 200 - 7 * node, 411, 660, 5000])
    irregular = predict(*files, "--irregular")
    pd.testing.assert_frame_equal(irregular, regular, atol=1e-3)
    assert "two rows" in predict(*lines("sparse.csv", lambda node: [0, 700]), "--irregular", status=2)
    assert "resolution-independent" in predict("--irregular", "--model.resolution_independent=false", status=2)


def test_a_checkpoint_is_tested_and_used_on_another_graph(shiftcast, predict, trained, tmp_path):
    other = replace(tiny_series(nodes=7, seed=1), nodes=tuple("abcdefg"))
    files = write_files(tmp_path, other)
    shiftcast("test", f"--ckpt_path={trained}/run/checkpoints/best.ckpt", *files, "--run_dir=other")
    domains = metrics_of("other")["domains"]
    assert list(domains) == ["unseen_graph"]
    assert domains["unseen_graph"]["count"] == (168 - 12 - 2) * 3 * 7
    assert tuple(predict(*files).node.unique()) == other.nodes
    assert "--data.edges" in predict(files[0], status=2)


def test_a_model_bound_to_its_nodes_refuses_and_says_why(shiftcast, tmp_path):
    fit = ["fit", "--model=RDGCN", *BRIEF, *write_files(tmp_path)]
    assert "weights belong to the nodes" in shiftcast(*fit, *SUBGRAPH, status=2)
    shiftcast(*fit, "--run_dir=run", "--test_after_fit=false")
    checkpoint, other = "--ckpt_path=run/checkpoints/best.ckpt", write_files(tmp_path / "other", tiny_series(nodes=7))
    for command in ("test", "predict"):
        assert "weights belong to the nodes" in shiftcast(command, checkpoint, *other, status=2)
    assert "whole steps only" in shiftcast("predict", checkpoint, "--at=30min", status=2)


@pytest.mark.long
def test_own_trajectories_as_a_long_table_and_as_npz(shiftcast, tmp_path):
    edges, seconds = write_files(tmp_path)[1], np.arange(30) * 0.02
    values, nodes = tiny_series(300).values.reshape(10, 30, 5), tiny_series().nodes
    index = pd.MultiIndex.from_product([range(10), seconds, nodes], names=["trajectory", "time", "node"])
    pd.DataFrame({"value": values.ravel()}, index).to_csv("runs.csv")
    np.savez("runs.npz", trajectories=values, time=seconds, nodes=nodes)
    flags = [*SUBGRAPH[:2], edges, "--trainer.callbacks+=Rollout"]
    shiftcast("fit", *SMALL, *flags, "--data.series=runs.csv", "--run_dir=table")
    checkpoint = ["--ckpt_path=table/checkpoints/best.ckpt", "--data.series=runs.npz", edges]
    shiftcast("test", *checkpoint, "--run_dir=array")
    table, array = metrics_of("table"), metrics_of("array")
    assert (table["domains"], table["rollout"]) == (array["domains"], array["rollout"])
    assert table["domains"]["unseen_graph"]["count"] == 2 * 16 * 3 * 5
    assert table["rollout"]["seen_graph"]["observed"]["DeepGraphONet"]["count"] == 2 * 18 * 3

    shiftcast("predict", *checkpoint, "--at=0.015")
    rows = pd.read_csv("forecast.csv")
    assert (len(rows), rows.trajectory.nunique(), set(rows.time), set(rows.step)) == (50, 10, {0.595}, {0.75})

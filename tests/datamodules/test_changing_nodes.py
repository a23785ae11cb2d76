from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.errors import UserError
from datamodules.splits.date_ranges import DateRanges
from tests.support import data_module, metrics_of, tiny_graph, tiny_series, weights_of, write_files

YEARS = {"2025": (2025, 2025)}
FLAGS = ["--data.split=DateRanges", "--data.split.targets={later: [2025, 2025]}", "--pictures=false", "--monitor=false"]


def two_years(nodes=8):
    return tiny_series(steps=120, nodes=nodes, frequency="1D", start="2024-10-01")


def nodes_of(series, **settings):
    partition = DateRanges(YEARS, **settings).partition(series, tiny_graph(len(series.nodes)), 1)
    return [{series.nodes[i] for i in each} for each in (partition.source_nodes, partition.targets["2025"].nodes)]


def test_shares_take_different_nodes_by_their_ids_and_the_splits_own_seed(monkeypatch):
    series = two_years(40)
    source, target = nodes_of(series, added=0.25, removed=0.1)
    assert (len(source), len(target), len(source | target)) == (30, 36, 40)
    monkeypatch.setenv("PL_GLOBAL_SEED", "5")
    assert nodes_of(replace(series, nodes=series.nodes[::-1]), added=0.25, removed=0.1) == [source, target]
    assert nodes_of(series, added=0.25, removed=0.1, seed=1)[0] != source


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"added": ["n1", "nine"]}, "names 'nine'"),
        ({"added": ["n1"], "removed": ["n1"]}, "both added and removed"),
        ({"added": 0.5, "removed": 0.5}, "no node would be kept"),
        ({"removed": 3}, "removed is 3"),
    ],
)
def test_a_wrong_choice_of_nodes_is_named(settings, cause):
    with pytest.raises(UserError, match=cause):
        data_module(two_years(), split=DateRanges(YEARS, **settings)).train_windows()


@pytest.mark.long
def test_added_and_late_nodes_are_scored_as_new_and_added_ones_never_reach_training(shiftcast, tmp_path):
    series = two_years()
    series.values[:95, 3] = np.nan  # it opens on 4 January
    flags = [*FLAGS, "--data.split.added=[n0,n5]", "--data.split.removed=[n7]", "--model=MLP", "--trainer.max_steps=3"]
    assert "later, 3 new" in shiftcast("fit", *flags, *write_files(tmp_path, series), "--run_dir=run")
    metrics = metrics_of("run")
    changes = pd.DataFrame(series.values[..., 0]).ffill().diff().abs()[92:]
    for group, nodes in {"kept": [1, 2, 4, 6], "new": [0, 3, 5]}.items():
        ours, naive = (x["later"]["by_nodes"][group] for x in (metrics["domains"], metrics["baselines"]["Persistence"]))
        assert (ours["nodes"], ours["count"]) == (len(nodes), np.isfinite(series.values[92:, nodes]).sum())
        assert group == "new" or naive["mae"] == pytest.approx(changes[nodes].mean(axis=None))
    parts = metrics["domains"]["later"]["by_nodes"].values()
    pooled = np.average([each["mae"] for each in parts], weights=[each["count"] for each in parts])
    assert metrics["domains"]["later"]["mae"] == pytest.approx(pooled)
    shiftcast("test", "--ckpt_path=run", "--run_dir=again")
    assert metrics_of("again")["domains"] == metrics["domains"]

    series.values[:, [0, 5]] *= 7
    shiftcast("fit", *flags, *write_files(tmp_path / "other", series), "--run_dir=changed")
    torch.testing.assert_close(
        *(weights_of(f"{run}/checkpoints/best.ckpt") for run in ("run", "changed")), rtol=0, atol=0
    )


def test_a_model_with_weights_for_each_node_scores_a_late_one_and_is_refused_an_added_one(shiftcast, tmp_path):
    series = two_years()
    series.values[:95, 3] = np.nan
    flags = [*FLAGS, *write_files(tmp_path, series), "--model=RDGCN", "--trainer.max_steps=1"]
    shiftcast("fit", *flags, "--run_dir=run")
    assert metrics_of("run")["domains"]["later"]["by_nodes"]["new"]["nodes"] == 1
    assert "a model that transfers" in shiftcast("fit", *flags, "--data.split.added=0.25", status=2)

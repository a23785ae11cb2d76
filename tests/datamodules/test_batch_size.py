from dataclasses import replace

import pandas as pd
import pytest
import yaml

from datamodules.errors import UserError
from datamodules.splits.chronological import Chronological
from datamodules.windows import batch_size
from datamodules.windows.lags import Cycle, EarlierCycles
from datamodules.windows.needs import Needs
from tests.support import data_module, metrics_of, tiny_series, write_files


def sizes(nodes, channels=1, lags=0, **settings):
    data = data_module(tiny_series(100, nodes, channels), **settings)
    data.meet(Needs(evaluation_extras=[EarlierCycles("lags", [Cycle("period", 1, lags)])] if lags else ()))
    return data.train_dataloader().batch_size, data.val_dataloader().batch_size


def test_a_large_graph_gets_smaller_batches_unless_a_size_is_given():
    assert sizes(1000, horizon=6) == (64, 64)
    assert sizes(1000, max_batch_size=32) == (32, 32)
    # A node has 13 readings of 4 bytes and their masks, in 4 copies, and 4096 bytes for the model.
    assert sizes(20_000) == (2**30 // (20_000 * (4 * 13 * 5 + 4096)),) * 2 == (12, 12)
    assert sizes(20_000, batch_size=64) == (64, 64)


def test_the_budget_counts_channels_history_horizon_and_lags(monkeypatch):
    monkeypatch.setattr(batch_size, "BUDGET", 50 * 100 * 4400)
    assert sizes(100) == (50, 50)
    for settings in ({"channels": 3}, {"history": 30}, {"horizon": 8}):
        assert max(sizes(100, **settings)) < 50
    train, evaluation = sizes(100, lags=40)
    assert train == 50
    assert evaluation < 40


def test_a_batch_has_one_window_at_least_and_is_shared_among_ranks_and_sampled_nodes(monkeypatch):
    monkeypatch.setattr(batch_size, "BUDGET", 8 * 100 * 4400)
    assert sizes(1000) == (1, 1)
    data = data_module(tiny_series(100, 100))
    windows = data.train_windows()
    assert [data.batch_size_for(windows, **given) for given in ({}, {"ranks": 4}, {"nodes": 20})] == [8, 2, 40]


def test_an_unset_size_reads_as_a_number_and_stays_unset():
    data = data_module()
    assert data.batch_size == 64
    assert data.config()["batch_size"] is None
    assert data.with_split(Chronological()).config()["batch_size"] is None
    assert replace(data, max_batch_size=8).batch_size == 8
    assert data_module(batch_size=64).config()["batch_size"] == 64
    with pytest.raises(UserError, match="max_batch_size is 0"):
        data_module(max_batch_size=0)


def test_a_run_says_that_its_batches_are_smaller_and_scores_the_same(shiftcast, tmp_path, monkeypatch):
    def said(*command):
        return " ".join(shiftcast(*command, "--pictures=false").split())

    monkeypatch.setattr(batch_size, "BUDGET", 4 * 5 * 4700)
    fit = said("fit", "--model=RDGCN", *write_files(tmp_path), "--trainer.max_steps=2", "--run_dir=a")
    assert "training takes 4 windows at a time, not 64" in fit
    assert "forecasting takes 3 windows" in fit  # with the naive baselines' lags
    assert yaml.safe_load((tmp_path / "a/config.yaml").read_text())["data"]["batch_size"] is None

    best = "--ckpt_path=a/checkpoints/best.ckpt"
    assert "at a time" not in said("test", best, "--data.batch_size=64", "--run_dir=b")
    assert metrics_of("b")["domains"]["overall"]["mae"] == pytest.approx(metrics_of("a")["domains"]["overall"]["mae"])
    assert "forecasting takes 4 windows" in said("predict", best, "--backtest", "--output=f.csv")
    assert pd.read_csv("f.csv").origin.nunique() == 168 - 100

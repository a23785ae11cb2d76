import sys
from dataclasses import replace

import lightgbm
import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries.holiday import USFederalHolidayCalendar

from datamodules.errors import UserError
from datamodules.series import Series
from models.baselines.lightgbm import LightGBM
from models.layers.trees import Trees, from_lightgbm
from tests.support import built, data_module, tiny_series, write_files


def grown(leaves):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3000, 5)).round(2).astype(np.float32)
    outputs = np.sin(3 * inputs[:, 0]) * inputs[:, 2] + inputs[:, 1] * (inputs[:, 3] > 0)
    inputs[:1500, :2][rng.random((1500, 2)) < 0.2] = np.nan
    inputs[:, 4] = 1
    settings = {"num_leaves": leaves, "num_iterations": 12, "verbosity": -1, "num_threads": 1, "min_data_in_leaf": 5}
    return lightgbm.train(settings, lightgbm.Dataset(inputs, outputs)), inputs


@pytest.mark.parametrize("leaves", [2, 31, 32, 63])
def test_the_trees_agree_with_lightgbms_own_prediction(leaves):
    booster, inputs = grown(leaves)
    parts = from_lightgbm(booster.dump_model())
    inputs[::7, 2] = np.nan  # a feature that had no gap in training
    inputs[np.arange(len(parts["feature"])), parts["feature"]] = parts["threshold"]
    groups = torch.from_numpy(inputs).view(-1, 3, 5)
    groups[..., :1] = groups[:, :1, :1].clone()
    found = Trees(5, **parts)(groups[:, 0, :1], groups[..., 1:])
    assert found.flatten().numpy() == pytest.approx(booster.predict(inputs), abs=1e-5)


def errors(series, **settings):
    """The model's mean error for each channel in the last target, and that of repeating the last value."""
    data, model = data_module(series, **settings), LightGBM(trees=60, leaf_rows=5)
    model.attach(data)
    batch = data.domain_windows("overall").sample(1000)
    return [(each - batch.target).abs().mean((0, 1, 2)) for each in (model(batch.inputs()), batch.history[:, -1:])]


def test_signed_and_positive_channels_follow_a_cycle_that_is_longer_than_the_history():
    series = tiny_series(steps=500, channels=2)
    ours, last = errors(replace(series, values=series.values - np.float32([50, 0])), history=2, horizon=6)
    assert (ours < 0.3 * last).all()


def test_it_learns_holidays():
    times = pd.date_range("2015-01-01", periods=1500)
    off = times.isin(USFederalHolidayCalendar().holidays())
    values = np.where(off, 20, 100)[:, None, None] * np.random.default_rng(0).normal(1, 0.01, (1500, 5, 1))
    series = Series(values.astype(np.float32), times, "1D", tuple("abcde"))
    assert errors(series, holidays="US")[0] < 0.5 * errors(series)[0]


@pytest.mark.parametrize("horizon", [3, 30])
def test_nothing_after_the_origin_moves_a_forecast(horizon):
    series = tiny_series(steps=700)
    model, _ = built(LightGBM(trees=10), series, horizon=horizon)
    later = series.values.copy()
    later[601:] *= 3
    forecasts = []
    for each in (series, replace(series, values=later)):
        model.attach(data := data_module(each, horizon=horizon))
        forecasts.append(model(data.domain_windows("overall").batch(np.array([600, 601])).inputs()))
    assert forecasts[0][0].equal(forecasts[1][0])
    assert not forecasts[0][1].equal(forecasts[1][1])


def test_constant_and_undated_series():
    series = Series(np.zeros((80, 5, 1), np.float32), pd.RangeIndex(80), 1.0, tuple("abcde"))
    assert errors(series)[0] == 0


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("feature", lambda x: x + 1000),
        ("tree", lambda x: -1 - x),
        ("left", lambda x: x | 1 << 62),
        ("threshold", lambda x: x[1:]),
        ("values", lambda x: x[:, :1]),
        ("values", lambda x: x * torch.nan),
        ("left", lambda x: "text"),
    ],
)
def test_damaged_trees_are_refused(name, damage):
    model, _ = built(LightGBM(trees=3, leaf_rows=5))
    found = model.info.statistics
    with pytest.raises(UserError, match="trees are damaged"):
        LightGBM().configure(replace(model.info, statistics=found | {f"trees.{name}": damage(found[f"trees.{name}"])}))


def test_only_fitting_needs_the_package(shiftcast, tmp_path, monkeypatch):
    fit = ["fit", "--model=LightGBM", "--model.trees=3", "--test_after_fit=false", *write_files(tmp_path)]
    shiftcast(*fit, "--run_dir=run")
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    assert "pip install lightgbm" in shiftcast(*fit, status=2)
    pd.read_csv("series.csv").tail(12).to_csv("latest.csv", index=False)
    printed = shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt", "--data.series=latest.csv")
    assert "steps back, and the table has 12" in printed
    assert pd.read_csv("forecast.csv").forecast.between(30, 70).all()

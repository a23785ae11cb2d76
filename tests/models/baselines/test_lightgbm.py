import sys
from dataclasses import replace

import lightgbm
import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy.optimize import minimize_scalar
from scipy.special import huber

from datamodules.errors import UserError
from datamodules.series import Series
from datamodules.stored.rebuild import rebuild
from models.baselines.lightgbm import LightGBM
from models.core.migrations import migrate_config
from models.layers.trees import Trees, from_lightgbm
from models.losses import MSE, Huber, Quantile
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


def forecast_of(values, loss):
    series = Series(values.astype(np.float32), pd.date_range("2022-01-01", periods=len(values)), "1D", tuple("abcde"))
    (model := LightGBM(trees=80, leaves=4, loss=loss)).attach(data := data_module(series))
    return model.forecast(data.domain_windows("overall").sample(1000))


def test_mse_gives_the_mean_of_rare_counts_and_l1_their_median():
    counts = np.random.default_rng(0).poisson(0.3, (800, 5, 1))
    assert forecast_of(counts, MSE()).point.mean() == pytest.approx(0.3, abs=0.04)
    assert forecast_of(counts, None).point.mean() < 0.03


def test_huber_turns_linear_at_its_delta_in_the_readings_units():
    rng = np.random.default_rng(0)
    values = rng.normal(1000, 5, (800, 5, 1)) + 500 * (rng.random((800, 5, 1)) < 0.2)
    best = minimize_scalar(lambda centre: huber(100, values - centre).sum(), (900, 1100)).x
    assert forecast_of(values, Huber(100)).point.median() == pytest.approx(best, abs=8)
    assert np.median(values) + 16 < best < values.mean() - 16


def test_each_quantile_has_its_own_trees():
    values = np.random.default_rng(0).exponential(100, (800, 5, 1))
    found = forecast_of(values, Quantile((0.2, 0.5, 0.9))).quantiles.mean((0, 1, 2, 3))
    assert found.tolist() == pytest.approx(-100 * np.log([0.8, 0.5, 0.1]), rel=0.2)


def test_a_stored_model_with_quantiles_keeps_its_offsets():
    section = {"class_path": "models.baselines.lightgbm.LightGBM"}
    section["init_args"] = {"trees": 3, "loss": {"class_path": "models.losses.Quantile"}, "learning_rate": 0.5}
    arguments = migrate_config({"format": 2, "model": section})["model"]["init_args"]
    (stored, batch), (plain, _) = built(rebuild(LightGBM, arguments, None)), built(LightGBM(trees=3))
    assert (set(stored.state_dict()), stored.learning_rate) == ({"quantile_offsets"}, 0.5)
    assert stored.forecast(batch).point.equal(plain.forecast(batch).point)

"""Wild values neither set a covariate's scale nor reach a model whole. All data is simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from datamodules.covariates.prediction import require_covariates
from datamodules.covariates.wild import bounded, ranges
from datamodules.datamodule import NetworkDataModule
from datamodules.info import DataInfo

DAYS = pd.date_range("2024-01-01", periods=200, name="date")
FLOW = pd.DataFrame(np.random.default_rng(0).uniform(5, 9, (200, 2)).round(2), DAYS, ["a", "b"])
PRICE = np.random.default_rng(1).normal(size=200).round(2)


def module(price):
    table = pd.DataFrame({"price": price}, DAYS)
    return NetworkDataModule(series=FLOW, covariates=table, future=["price"], history=7, horizon=2)


def with_typos(typos):
    price = PRICE.copy()
    price[list(typos)] = list(typos.values())
    return price


@pytest.mark.parametrize("typos", [{50: 250}, {50: 1e30, 51: 300, 90: -400}])
def test_wild_values_are_left_out_of_the_scale_named_and_cut_back(typos):
    data, others = module(with_typos(typos)), np.delete(PRICE[:120], list(typos))
    (info,) = DataInfo.from_state(data.prepared.info.state()).covariates
    assert (info.mean, info.std) == pytest.approx((others.mean(), others.std()), rel=1e-4)
    assert f"'price' is {typos[50]:g} at 2024-02-20" in " ".join(data.prepared.series.warnings)
    read = data.train_windows().batch(np.array([49])).covariates["price"].values[0, :8, 0]
    assert read.tolist() == pytest.approx([*PRICE[43:50], others.max() + np.ptp(others) / 4])


def test_a_wild_value_at_prediction_is_named_with_what_the_model_reads():
    data = module(with_typos({190: -250}))
    windows, (info,) = data.domain_windows("overall"), data.prepared.info.covariates
    require_covariates(windows, np.array([180]), 2, backtest=False)
    assert windows.warnings == []
    require_covariates(windows, np.array([188]), 2, backtest=False)
    assert f"is -250 at 2024-07-09 00:00:00, which is read as {info.bounds[0]:.4g}" in windows.warnings[0]


def test_a_lasting_shift_passes_and_so_does_anything_for_a_model_without_bounds():
    (info,) = module(PRICE).prepared.info.covariates
    shifted = (PRICE[:9] + 20).reshape(1, 9, 1)
    np.testing.assert_array_equal(bounded(shifted, info, 7), shifted)
    shifted[0, 3], shifted[0, 8] = np.nan, 250
    assert 20 < bounded(shifted, info, 7)[0, 8, 0] < 25
    assert bounded(shifted, replace(info, usual=(), bounds=()), 7)[0, 8, 0] == 250


def test_heavy_tails_and_rare_events_are_not_wild():
    rng = np.random.default_rng(0)
    rains = [rng.gamma(0.4, 10, 1000) * (rng.random(1000) < 0.2) for _ in range(50)]
    events = np.zeros(1000)
    events[[10, 200, 400, 600, 800]] = 0.2, 0.3, 1, 30, 50
    for values in (*rains, events, events == 50):
        assert ranges([values[:, None].astype(float)])[0] == (0, values.max())


def test_a_run_is_one_value_and_spikes_that_recur_are_not_cut():
    values = np.random.default_rng(0).uniform(0, 1, (6000, 3))
    values[100:400, 0] = 90
    usual, bounds = ranges(np.split(values, 4))
    assert (*usual, *bounds) == pytest.approx((0, 1, -0.25, 1.25), abs=0.01)
    values[::100, 1] = 80
    usual, bounds = ranges(np.split(values, 4))
    assert (*usual, *bounds) == pytest.approx((0, 1, -22.5, 112.5), abs=0.01)

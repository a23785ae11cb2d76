"""Readings too large for float32 keep their changes."""

import numpy as np
import pandas as pd
import pytest

import shiftcast as sc
from datamodules.datamodule import NetworkDataModule

QUICK = {"pictures": False, "monitor": False, "trainer": {"logger": False}}


def meters(start, rise, steps=200):
    rises = rise * np.random.default_rng(0).integers(1, 40, (steps, 2))
    table = pd.DataFrame(start + rises.cumsum(0), pd.date_range("2024-01-01", periods=steps, freq="h"), ["a", "b"])
    return table.assign(small=np.arange(steps) % 7.0)


@pytest.mark.parametrize(("start", "rise"), [(2e9, 1), (2e9, 0.1), (-2e9, 1), (1e6, 0.003), (341, 3e-6)])
@pytest.mark.parametrize("form", ["wide", "array", "csv"])
def test_the_readings_are_the_values_plus_the_offset(start, rise, form):
    table = given = meters(start, rise)
    if form == "csv":
        table.to_csv(given := "meters.csv")
    series = NetworkDataModule(series=table.to_numpy() if form == "array" else given).prepared.series
    assert series.values.dtype == np.float32
    assert (series.offset[:, 0] != 0).tolist() == [True, True, False]
    np.testing.assert_allclose((series.values + series.offset)[..., 0], table, rtol=0, atol=rise / 100)


@pytest.mark.parametrize(("start", "rise"), [(5e6, 3), (2e9, 1e6), (20_000.1, 7.7), (101_325.1, 0.03)])
def test_values_that_float32_resolves_get_no_offset(start, rise):
    assert NetworkDataModule(series=meters(start, rise)).prepared.series.offset is None


def test_an_epidemic_curve_with_a_flat_tail_is_no_meter():
    curve = 950_000 / (1 + np.exp((40 - np.arange(200.0)) / 5))
    assert NetworkDataModule(series=np.c_[curve, curve / 2]).prepared.series.offset is None


def test_forecasts_and_scores_are_those_of_the_true_readings():
    table = meters(2e9, 1)
    table.iloc[[3, 150], 0] = 0  # outages
    model = sc.fit(table, model="Persistence", data={"missing": 0}, intervals=0.9, **QUICK)
    truth = table.where(table != 0)
    errors, truth = (truth - truth.ffill().shift()).abs()[140:].stack().dropna(), truth[140:].stack().dropna()
    scores = model.metrics["domains"]["overall"]
    assert scores["mae"] == pytest.approx(errors.mean())
    assert scores["l1_relative"] == pytest.approx(100 * errors.sum() / truth.sum())
    assert 1 - scores["r2"] == pytest.approx((errors**2).sum() / truth.var(ddof=0) / len(truth), abs=1e-15)
    forecast = model.predict(table[-20:] + 1000).set_index("node")
    assert forecast.forecast.tolist() == (table.iloc[-1] + 1000).tolist()
    assert (forecast["q0.95"] - forecast.forecast).between(0, 1000)[:2].all()


def test_a_meter_that_no_one_offset_can_hold_is_refused():
    table = meters(2e9, 1)
    table.iloc[100:, 1] -= 2e9  # it was replaced
    with pytest.raises(sc.UserError, match=r"'b' lie so far(.|\n)*increments"):
        sc.fit(table, model="Persistence", **QUICK)

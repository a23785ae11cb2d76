import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA as Reference

from datamodules.errors import UserError
from datamodules.splits.subgraph import Subgraph
from models.baselines.arima import ARIMA
from tests.support import built, tiny_series


def autoregressive(*coefficients):
    noise = np.random.default_rng(0).normal(size=(len(coefficients), 1000))
    values = np.stack([lfilter([1], [1, -a], each) for a, each in zip(coefficients, noise, strict=True)], axis=1)
    return replace(tiny_series(1000, len(coefficients)), values=(20 + values[..., None]).astype(np.float32))


@pytest.mark.parametrize("order", [(2, 0, 1), (1, 1, 1), (1, 2, 0), (0, 1, 0)])
def test_forecasts_equal_those_of_statsmodels(order):
    model, batch = built(ARIMA(*order, samples=200), autoregressive(0.7, 0.7, 0.7), horizon=5)
    centre = float(model.info.mean)
    reference = Reference(batch.history[2, :, 1, 0].double().numpy() - centre, order=order, trend="n")
    expected = reference.filter(model.info.statistics["coefficients"][0, 0].numpy()).forecast(5) + centre
    assert model(batch)[2, :, 1, 0].numpy() == pytest.approx(expected, abs=1e-3)


def test_coefficients_are_recovered_for_all_nodes_or_for_each():
    shared, _ = built(ARIMA(1, 0, 0), autoregressive(0.6, 0.6, 0.6))
    assert shared.tables({})["arima_coefficients"].ar1.tolist() == pytest.approx([0.6], abs=0.05)
    each, batch = built(ARIMA(1, 0, 0, per_node=True), autoregressive(0.8, -0.5, 0))
    found = each.tables({})["arima_coefficients"].ar1.to_numpy()
    assert found == pytest.approx([0.8, -0.5, 0], abs=0.1)
    centre = each.info.node_mean[:, 0].numpy()
    expected = centre + found * (batch.history[0, -1, :, 0].numpy() - centre)
    assert each(batch)[0, 0, :, 0].numpy() == pytest.approx(expected, abs=1e-4)


def test_a_constant_series_stays_constant():
    series = tiny_series()
    model, batch = built(ARIMA(), replace(series, values=series.values * 0 + 3))
    assert (model(batch) == 3).all()


def test_refusals_say_why(monkeypatch):
    with pytest.raises(UserError, match="history of at least 2"):
        built(ARIMA(), history=1)
    with pytest.raises(UserError, match="weights belong to the nodes"):
        built(ARIMA(0, 1, 0, per_node=True), split=Subgraph())
    monkeypatch.setitem(sys.modules, "statsmodels.tsa", None)
    with pytest.raises(UserError, match=r"pip install statsmodels"):
        built(ARIMA())

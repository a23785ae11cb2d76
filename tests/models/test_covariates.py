"""What holds for every model that is given covariates."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from datamodules.covariates.covariate import Covariate
from datamodules.errors import UserError
from lightning_app.cli import catalog
from models.layers.covariate_inputs import as_channels, channel_count
from tests.support import data_module, tiny_series

ORIGIN = 150
MODELS = {name: entry.load() for name, entry in catalog.subclasses("Forecaster").items()}


def tiny(name):
    file = Path(__file__).parent / "tiny" / f"{name}.yaml"
    model = yaml.safe_load(file.read_text())["model"] if file.exists() else {}
    return MODELS[name](**model.get("init_args", {}) if isinstance(model, dict) else {})


def driven(change=lambda name, values: values, static=True, **settings):
    """Two channels that follow a past number with gaps, a future category and a static number."""
    series, rng = tiny_series(steps=192, channels=2), np.random.default_rng(0)
    rain, fair, size = rng.normal(size=(192, 5)), rng.integers(0, 2, (192, 1)), np.arange(5.0)[None]
    effect = 8 * np.roll(rain, 1, 0) + 16 * fair + size * (np.arange(192)[:, None] % 2)
    rain[rng.random(rain.shape) < 0.05] = np.nan
    covariates = (
        Covariate("fair", "future", fair, series.times, "1h", categories=("no", "yes")),
        Covariate("rain", "past", rain, series.times, "1h", series.nodes),
        Covariate("size", "static", size, nodes=series.nodes),
    )[: 2 + static]
    covariates = tuple(replace(each, values=change(each.name, each.values.astype(np.float32))) for each in covariates)
    values = series.values + effect[..., None].astype(np.float32)
    return data_module(replace(series, values=values, covariates=covariates), **{"horizon": 3} | settings)


@pytest.mark.parametrize("name", [name for name, kind in MODELS.items() if not kind.reads_covariates])
def test_a_model_that_cannot_use_covariates_says_so(name):
    with pytest.raises(UserError, match=f"{name} cannot use covariates, and the data has 'fair', 'rain', 'size'"):
        MODELS[name]().attach(driven())


@pytest.mark.parametrize("name", [name for name, kind in MODELS.items() if kind.reads_covariates])
def test_each_kind_moves_a_forecast_only_from_the_times_at_which_it_is_known(name):
    torch.manual_seed(0)
    (model := tiny(name)).attach(driven(static=(static := name != "Chronos")))
    for weight in model.eval().parameters():
        weight.data += 0.05 * torch.randn_like(weight)  # a layer that starts at zero would hide its inputs

    def forecast(covariate=None, rows=None):
        def change(name, values):
            if name == covariate:
                values[rows] = 1 - values[rows]
            return values

        model.attach(data := driven(change, static))
        with torch.no_grad():
            return model.forecast(data.domain_windows("overall").batch(np.array([ORIGIN]))).point

    usual = forecast()
    assert torch.equal(forecast("rain", slice(ORIGIN + 1, None)), usual)
    assert torch.equal(forecast("fair", slice(ORIGIN + 4, None)), usual)
    assert not torch.equal(forecast("rain", slice(ORIGIN, None)), usual)
    assert not torch.equal(forecast("fair", slice(ORIGIN + 3, None)), usual)
    if static and name != "LightGBM":  # trees have the node's mean
        assert not torch.equal(forecast("size", slice(None)), usual)


def test_channels_are_standardised_and_show_a_horizon_that_is_longer_than_the_history():
    data = driven(history=2, horizon=5)
    info, batch = data.prepared.info, data.train_windows().batch(np.array([20]))
    (fair, rain, _), found = data.prepared.series.covariates, as_channels(batch, info)[0, :, 1].numpy()
    assert found.shape == (2, channel_count(info)) == (2, 4 * 2 + 2 + 1)
    yes, train = info.covariates[0].categories.index("yes"), data.prepared.plan.partition.train
    steps = np.array([[19], [20]]) + np.array([0, 5, 3, 1])
    np.testing.assert_allclose(found[:, yes:8:2], fair.values[steps, 0] - fair.values[train].mean(), atol=1e-6)
    scaled = (rain.values[19:21, 1] - np.nanmean(rain.values[train])) / np.nanstd(rain.values[train])
    np.testing.assert_allclose(found[:, 8:], np.column_stack([scaled, [0, 0], [-(0.5**0.5)] * 2]), atol=1e-5)

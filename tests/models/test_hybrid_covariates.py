"""Hybrid on simulated series with planted effects, and with columns of noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import seed_everything
from scipy.signal import lfilter

from datamodules.covariates.covariate import Covariate
from datamodules.series import Series
from models.hybrid import Hybrid
from tests.support import data_module, plain_trainer

TIMES = pd.date_range("2022-01-01", periods=400)


def simulated(seed, nodes=8, effect=0.0):
    """Readings that drift together and apart, times e to the `effect`."""
    rng = np.random.default_rng(seed)
    drift = lfilter([1], [1, -0.7], rng.normal(size=(len(TIMES), nodes)) + rng.normal(size=(len(TIMES), 1)), axis=0)
    values = rng.uniform(50, 200, nodes) * np.exp(0.02 * drift + effect)
    return Series(values[..., None].astype(np.float32), TIMES, "1D", tuple(f"n{i}" for i in range(nodes)))


def covariate(name, kind, values, series, **more):
    times = {} if kind == "static" else {"times": TIMES, "frequency": "1D"}
    nodes = series.nodes if values.shape[1] > 1 else None
    return Covariate(name, kind, values.astype(np.float32), nodes=nodes, **times, **more)


def with_noise(series, seed, count=10):
    """White noise, slow noise and random walks: past and future, network-wide and for each node."""
    rng, noise = np.random.default_rng([seed, 1]), []
    for i in range(count):
        values = lfilter([1], [1, -[0, 0.9, 1][i % 3]], rng.normal(size=(len(TIMES), 8 if i % 2 else 1)), axis=0)
        noise.append(covariate(f"x{i:02}", "future" if i % 4 < 2 else "past", values, series))
    return replace(series, covariates=tuple(noise))


def fitted(series, seed=0, steps=120, **settings):
    """A model, and all its target windows as one batch."""
    seed_everything(seed, verbose=False)
    model, data = Hybrid(members=1, **settings), data_module(series, history=7, horizon=2, batch_size=32)
    plain_trainer(max_steps=steps, limit_val_batches=0, gradient_clip_val=1).fit(model, data)
    return model.eval().requires_grad_(False), data.domain_windows("overall").sample(len(TIMES))


def mae(model, batch):
    return float((model(batch.inputs()) - batch.target).abs().mean())


@pytest.mark.long
def test_a_planted_effect_of_each_kind_is_recovered():
    """Rain adds 10% two days later. A sale adds 20% on the day in a town, and nothing elsewhere."""
    rng = np.random.default_rng(0)
    rain, sale, town = rng.normal(size=(400, 16)), rng.random((400, 1)) < 0.25, np.arange(16)[None] % 2
    series = simulated(0, 16, 0.1 * np.roll(rain, 2, 0) + 0.2 * sale * town)
    planted = (
        covariate("rain", "past", rain, series),
        covariate("sale", "future", sale, series),
        covariate("site", "static", town, series, categories=("country", "town")),
    )
    model, batch = fitted(replace(series, covariates=planted), steps=200, node_weights=False)
    assert model.info.statistics["evidence rain"].argmax() == 2

    def log_forecast(**changes):
        """`[step, node]`, with some covariates set to one value at one time."""
        given = dict(batch.covariates)
        for name, (time, value) in changes.items():
            given[name] = replace(given[name], values=given[name].values.index_fill(1, torch.tensor(time), value))
        return model(replace(batch.inputs(), covariates=given)).log().mean(0)[..., 0]

    assert (log_forecast(rain=(6, 1)) - log_forecast(rain=(6, 0))).mean(1) == pytest.approx([0, 0.1], abs=0.02)
    for site, effect in {"country": 0, "town": 0.2}.items():
        every_node = (0, model.info.covariates[2].categories.index(site))
        change = log_forecast(sale=(7, 1), site=every_node) - log_forecast(sale=(7, 0), site=every_node)
        assert change.mean(1) == pytest.approx([effect, 0], abs=0.04)


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "steps"), [(0, 120), *(pytest.param(seed, 500, marks=pytest.mark.slow) for seed in range(3))]
)
def test_ten_columns_of_noise_cost_under_3_percent(seed, steps):
    series = simulated(seed)
    plain, noisy = (fitted(each, seed, steps) for each in (series, with_noise(series, seed)))
    print(f"with noise, {mae(*noisy) / mae(*plain):.3f} of the MAE")
    assert mae(*noisy) < 1.03 * mae(*plain)
    assert "no clear effect of 'x00'" in noisy[0].notes()[0]


def test_the_evidence_is_rarely_high_by_chance_and_finds_opposite_and_curved_effects():
    rng = np.random.default_rng(2)
    wind, heat = rng.normal(size=(2, 400, 1))
    series = with_noise(simulated(0, 8, 0.03 * wind * np.resize([1, -1], 8) + 0.04 * heat**2), 0, 30)
    real = (covariate("heat", "future", heat, series), covariate("wind", "future", wind, series))
    (model := Hybrid()).attach(data_module(replace(series, covariates=(*real, *series.covariates)), history=7))
    evidence = [float(model.info.statistics[f"evidence {each.name}"].max()) for each in model.info.covariates]
    assert min(evidence[:2]) > 6
    assert np.mean(np.array(evidence[2:]) > 3.5) <= 0.1

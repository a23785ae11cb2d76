from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.func import functional_call

from datamodules.errors import UserError
from datamodules.graph import Graph
from datamodules.splits.chronological import Chronological
from datamodules.splits.seasons import Seasons
from models.sirgcn import SIRGCN
from tests.support import built, metrics_of, tiny_series, write_files

POPULATION = np.array([9e4, 4e4, 2e5, 6e4, 3e4])


def weekly(**changes):
    return replace(tiny_series(steps=160, frequency="7D", start="2015-08-03"), **changes)


def random_model(series, horizon=1, **settings):
    model, batch = built(SIRGCN(**settings), series, history=1, horizon=horizon)
    torch.manual_seed(0)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)
    return model, batch


def dense_travel(sir):
    return torch.zeros(5, 5).index_put(tuple(sir.routes), sir.travel_share[:, 0]).numpy(force=True).astype(float)


@pytest.mark.parametrize("per_node", [True, False])
def test_steps_equal_the_dense_double_sum(per_node):
    series = weekly(attributes={"population": POPULATION})
    model, batch = random_model(series, horizon=3, per_node=per_node)
    phi, people = dense_travel(model.dynamics), 0.1 * POPULATION
    beta, gamma = model.dynamics.infection_rate[:, 0].numpy(force=True), model.dynamics.recovery_rate.item()
    for origin, forecast in zip(batch.origin.tolist(), model(batch)[..., 0].numpy(force=True), strict=True):
        now = series.times[origin]
        season = series.values[(series.times >= f"{now.year - (now.month < 8)}-08-01") & (series.times <= now), :, 0]
        infectious, total = season[-1].astype(float), season.sum(0)
        for step in forecast:
            susceptible = people - infectious - gamma * total
            new = np.einsum("i,j,ij,kj,k,j->i", susceptible, beta, phi, phi, infectious, 1 / (phi.T @ people))
            infectious = infectious + new - gamma * infectious
            total = total + infectious
            np.testing.assert_allclose(step, infectious, rtol=1e-4)


def test_travel_conserves_people_and_follows_the_links():
    model, batch = random_model(weekly())
    phi, linked = dense_travel(model.dynamics), batch.graph.dense().numpy() > 0
    np.testing.assert_allclose(phi.sum(1), 1, rtol=1e-6)
    np.testing.assert_array_equal(phi > 0, linked | linked.T | np.eye(5, dtype=bool))
    assert model.trainable_parameters == 5 + (5 + 5) + 1
    assert random_model(weekly(), per_node=False)[0].trainable_parameters == 1 + (5 + 5) + 1


def test_no_more_fall_ill_than_are_susceptible():
    people = np.array([10, 100, 1000, 5000, 30_000.0])
    model, batch = random_model(weekly(attributes={"population": people}))
    gamma, last = model.dynamics.recovery_rate, batch.history[:, -1]
    new = model(batch)[:, 0] - (1 - gamma) * last
    susceptible = (model.dynamics.population - last - gamma * batch.extras["season_total"]).clamp(min=0)
    assert (susceptible == 0).any()
    assert ((new >= -1e-4) & (new <= susceptible + 1e-4)).all()


def test_gradients_match_finite_differences():
    model, batch = random_model(weekly(), horizon=2)
    batch = replace(batch.select(slice(2)), history=batch.history[:2].double())
    names, values = zip(*model.double().named_parameters(), strict=True)
    assert torch.autograd.gradcheck(lambda *x: functional_call(model, dict(zip(names, x, strict=True)), batch), values)


@pytest.mark.parametrize("recent", [False, True])
def test_empty_and_negative_counts_stay_finite_and_non_negative(recent):
    series = weekly()
    series.values[:, [0, 4]], series.values[:, 1] = 0, -5
    model, batch = random_model(series, horizon=4, recent_population=recent)
    (forecast := model(batch)).sum().backward()
    assert (forecast >= 0).all()
    assert (forecast[:, :, 4] == 0).all()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_populations_come_from_training_weeks_alone():
    series, split = weekly(), Seasons()
    expected = built(SIRGCN(), series, split=split)[0].dynamics.population
    series.values[~split.partition(series, None, 1).train] *= 100
    torch.testing.assert_close(built(SIRGCN(), series, split=split)[0].dynamics.population, expected)


@pytest.mark.parametrize(("frequency", "per_year"), [("1D", 365.25), ("7D", 365.25 / 7), ("MS", 12)])
@pytest.mark.parametrize("split", [Seasons(), Chronological(train=0.3)], ids=["seasons", "part of a year"])
def test_a_population_is_the_whole_years_cases_whichever_seasons_training_sees(frequency, per_year, split):
    series = tiny_series(steps=round(5 * per_year), frequency=frequency, start="2015-01-01")
    from_new_year = np.abs((series.times.day_of_year.to_numpy() / 365.25 + 0.5) % 1 - 0.5)
    series.values[:] = (1e4 * np.exp(-14 * from_new_year))[:, None, None] * np.arange(1, 6)[:, None]
    model, _ = built(SIRGCN(), series, split=split, history=1)
    np.testing.assert_allclose(model.dynamics.population, series.values.sum(0) / 5, rtol=0.03)


def test_a_node_without_training_readings_takes_the_mean_nodes_population():
    series = weekly()
    series.values[:, 2] = np.nan
    assert built(SIRGCN(), series)[0].dynamics.population[2].item() == pytest.approx(50 * 365.25 / 7, rel=0.02)


def test_a_recent_population_is_the_past_years_cases():
    series = weekly()
    model, batch = random_model(series, recent_population=True)
    fixed, _ = random_model(series)
    torch.testing.assert_close(model(batch)[0], fixed(batch)[0])  # less than a year in
    origin = int(batch.origin[-1])
    fixed.dynamics.population = torch.tensor(series.values[origin - 51 : origin + 1].sum(0))
    torch.testing.assert_close(model(batch)[-1], fixed(batch)[-1])


def test_a_step_on_100_000_nodes_forms_no_dense_matrix():
    series = tiny_series(steps=20, nodes=100_000, frequency="7D")
    model, batch = built(SIRGCN(), series, Graph.grid(250, 400), windows=2, history=1)
    model.losses(batch)["loss"].backward()
    assert model.trainable_parameters == 2 * 100_000 + 199_350 + 1
    assert model.dynamics.travel_logit.grad.any()


def test_undated_counts_are_refused():
    with pytest.raises(UserError, match="need dates"):
        built(SIRGCN(), weekly(times=pd.Index(np.arange(160.0)), frequency=1.0))


def test_a_users_table_is_fitted_tabulated_and_forecast(shiftcast, tmp_path):
    files = write_files(tmp_path, weekly())
    pd.DataFrame({"node": [f"n{i}" for i in range(5)], "people": POPULATION})[::-1].to_csv("people.csv", index=False)
    settings = ["--model=SIRGCN", "--data.split=Seasons", "--data.population=people.csv", "--data.history=2"]
    shiftcast("fit", *settings, *files, "--trainer.max_epochs=2", "--pictures=false", "--run_dir=run")
    rates, travel = (pd.read_csv(f"run/tables/{name}.csv") for name in ("rates", "travel_shares"))
    np.testing.assert_allclose(rates.susceptible_at_season_start, 0.1 * POPULATION)
    np.testing.assert_allclose(travel.groupby("from").share.sum()[rates.node], 1, rtol=1e-5)

    def predict(weeks, status=0):
        pd.read_csv("series.csv").tail(weeks).to_csv("latest.csv", index=False)
        flags = ["--ckpt_path=run/checkpoints/best.ckpt", "--data.series=latest.csv", f"--output={weeks}.csv"]
        return " ".join(shiftcast("predict", *flags, status=status).split())

    assert "season began" not in predict(10)
    assert "Give the readings since 2018-08-01" in predict(2, status=2)


@pytest.mark.realdata
@pytest.mark.parametrize(("country", "parameters", "ratio"), [("japan", 181, 0.70), ("us", 202, 0.98)])
@pytest.mark.long
def test_presets_beat_persistence_in_spring_and_fall(shiftcast, country, parameters, ratio):
    shiftcast("fit", f"--config=sirgcn/ili_{country}", "--pictures=false", "--monitor=false", "--run_dir=run")
    metrics = metrics_of("run")
    assert metrics["parameters"] == parameters
    assert metrics["domains"]["spring_fall"]["mae"] <= ratio * metrics["baselines"]["Persistence"]["spring_fall"]["mae"]

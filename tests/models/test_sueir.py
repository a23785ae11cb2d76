from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

from datamodules.errors import UserError
from datamodules.series import Series
from datamodules.splits.origins import Origins
from models.losses import MSE
from models.ode.case_counts import COUNTS, CaseCounts
from models.st_sueir import STSuEIR
from models.sueir import SuEIR
from tests.support import data_module, metrics_of, write_files

PEOPLE = np.array([9e6, 4e6, 2e7, 6e6, 3e6])
GAMMA, DEATH_RATE = np.linspace(0.005, 0.025, 5), np.linspace(0.1, 0.02, 5)
SPLIT = Origins("2020-06-24")  # 23 days before it, and 7 from it


def solve(start, beta, sigma, mu, gamma, death_rate, contact, steps):
    """Equation 4.1 by scipy: `[time, compartment, node]`. beta and death_rate are functions of time."""

    def field(t, state):
        s, e, u, i, r, _ = state.reshape(6, -1)
        new = beta(t) * (contact @ (i + e)) * s / (s + e + u + i + r)
        rates = (-new, new - sigma * e, (1 - mu) * sigma * e, mu * sigma * e - gamma * i, gamma * i)
        return np.concatenate([*rates, death_rate(t) * gamma * i])

    return solve_ivp(field, (0, steps - 1), start.ravel(), t_eval=range(steps), rtol=1e-9).y.T.reshape(steps, 6, -1)


def epidemic():
    """Thirty simulated days of five regions, of which only I, R and D are reported."""
    start = np.outer([0, 4e3, 2e4, 2e4, 5e3, 500], np.linspace(1, 2, 5))
    start[0] = PEOPLE - start[1:5].sum(0)
    path = solve(start, lambda t: np.linspace(0.05, 0.09, 5), 0.2, 0.6, GAMMA, lambda t: DEATH_RATE, np.eye(5), 30)
    values, days = path[:, 3:].transpose(0, 2, 1).astype(np.float32), pd.date_range("2020-06-01", periods=30)
    return Series(values, days, "1D", tuple(f"n{i}" for i in range(5)), COUNTS, attributes={"population": PEOPLE})


def window(model, series=None, history=15, **settings):
    data = data_module(series or epidemic(), split=SPLIT, history=history, horizon=7, **settings)
    model.attach(data)
    return data.domain_windows("2020-06-24").sample(1)


def shaken(model, batch):
    torch.manual_seed(0)
    return {name: x.double() + 0.2 * torch.randn(x.shape) for name, x in model.start(batch).items()}


def test_the_equations_agree_with_scipy_and_conserve_people():
    model = STSuEIR(rank=2, breaks=2)
    batch = window(model)
    unknowns = shaken(model, batch)
    path = model.simulate(unknowns, CaseCounts.of(batch, [0, 1, 2], None), batch, ahead=7)[:, :, 0].numpy()
    x = {name: value[0].numpy() for name, value in unknowns.items()}
    sigma, mu, gamma, breaks = (
        1 / (1 + np.exp(-x[name])) for name in ("incubation_rate", "discovery_rate", "recovery_rate", "break_time")
    )

    def beta(t):
        bends = (x["bend"] * np.maximum(1 - breaks - t / 14, 0)).sum(1)
        return np.exp(x["infection_rate"]) * (1 + x["infection_slope"] * (t / 14 - 1) + bends)

    def death_rate(t):
        return np.exp(x["fatality"]) / gamma * (1 + x["fatality_slope"] * (t / 14 - 1))

    mask = np.eye(5) + (batch.graph.dense().numpy().T > 0)
    contact = mask * (np.exp(x["receiving"]) @ np.exp(x["sending"]).T)
    np.testing.assert_allclose(path, solve(path[0], beta, sigma, mu, gamma, death_rate, contact, 22), rtol=2e-4)
    np.testing.assert_allclose(path[:, :5].sum(1), np.tile(PEOPLE, (22, 1)), rtol=1e-6)


def test_an_absurd_infection_rate_empties_the_susceptible_and_loses_nobody():
    model = STSuEIR()
    batch = window(model)
    unknowns = model.start(batch)
    unknowns["infection_rate"] = unknowns["infection_rate"] + 12
    path = model.simulate(unknowns, CaseCounts.of(batch, [0, 1, 2], None), batch)[:, :, 0].numpy()
    assert (path >= 0).all()
    np.testing.assert_allclose(path[3, 0], path[0, 0] * np.exp(-3), rtol=0.07)  # RK4's error at this rate is 2% a step
    np.testing.assert_allclose(path[:, :5].sum(1), np.tile(PEOPLE, (15, 1)), rtol=1e-5)


def test_gradients_match_finite_differences():
    model = STSuEIR(rank=2, loss=MSE())
    batch = window(model, history=4)
    batch = replace(batch, history=batch.history.double())
    unknowns = {name: x.requires_grad_() for name, x in shaken(model, batch).items() if x.numel()}
    start = model.start(batch)
    loss = model.misfit(batch, start)
    assert torch.autograd.gradcheck(
        lambda *x: loss(start | dict(zip(unknowns, x, strict=True))), tuple(unknowns.values()), fast_mode=True
    )


def test_planted_rates_are_recovered_from_a_wrong_start_with_s_e_and_u_hidden(monkeypatch):
    model = SuEIR(hold=0, trend_hold=0, steps=120, step_size=0.1)
    batch = window(model, history=8)
    wrong = {name: x + 0.7 * (name in ("recovery_rate", "fatality")) for name, x in model.start(batch).items()}
    monkeypatch.setattr(model, "start", lambda batch: wrong)
    unknowns = model.calibrate(batch)
    rates = model.describe(unknowns, batch)["rates"]
    np.testing.assert_allclose(rates["recovery_rate"], GAMMA, rtol=0.02)
    np.testing.assert_allclose(rates["death_rate"], DEATH_RATE, rtol=0.06)
    monkeypatch.setattr(model, "fitted", lambda batch: unknowns)
    error = (model.forecast(batch).point - batch.target).abs().mean((0, 1, 2))
    assert (error < 0.1 * (batch.target - batch.history[:, -1:]).mean((0, 1, 2))).all()


def test_without_calibration_the_unknowns_are_the_first_guess():
    model = STSuEIR(calibration=False)
    batch = window(model)
    torch.testing.assert_close(model.calibrate(batch), model.start(batch))


@pytest.mark.parametrize("links", [True, False])
def test_only_links_let_one_regions_cases_change_anothers_forecast(links):
    series, changed = epidemic(), epidemic()
    changed.values[:, 0] *= np.linspace(1, 3, 30)[:, None]
    model = STSuEIR(links=links, steps=3)
    first, second = (model(window(model, each))[:, :, 1:] for each in (series, changed))
    assert torch.equal(first, second) != links


def test_a_random_start_follows_the_seed_of_its_fit_and_calibration_leaves_it(monkeypatch):
    def fitted_with(seed):
        monkeypatch.setenv("PL_GLOBAL_SEED", str(seed))
        model = STSuEIR(random_start=True, steps=40, step_size=0.3)
        return model, window(model, history=5)

    (model, batch), other, again = fitted_with(0), fitted_with(1)[0], fitted_with(0)[0]
    monkeypatch.delenv("PL_GLOBAL_SEED")
    start = model.start(batch)
    twice = again.start(batch.select(torch.tensor([0, 0])))
    torch.testing.assert_close({name: x[1:] for name, x in twice.items()}, start)
    assert not torch.equal(other.start(batch)["recovery_rate"], start["recovery_rate"])
    loss = model.misfit(batch, start)
    assert loss(model.calibrate(batch)) < 0.2 * loss(start)


def test_values_after_an_origin_cannot_change_its_forecast():
    series, changed = epidemic(), epidemic()
    changed.values[23:] *= 50
    models = STSuEIR(steps=5), STSuEIR(steps=5)
    first, second = (m.forecast(window(m, s)).quantiles for m, s in zip(models, (series, changed), strict=True))
    assert torch.equal(first, second)


@pytest.mark.parametrize("kind", [SuEIR, STSuEIR])
def test_awkward_regions_give_finite_ordered_forecasts_that_never_fall(kind):
    series = epidemic()
    series.values[:, 0] = 0  # no cases
    series.values[:, 1, 1] = 0  # no recovered
    series.values[:, 2] = series.values[::-1, 2]  # falling counts
    series.values[5:, 3, 1] = series.values[[10, 11, 22], 3] = np.nan  # recovered ends, and days are missed
    series.values[:, 4] *= 1000  # no neighbours, and more cases than people
    model = kind(steps=15)
    batch = window(model, series)
    quantiles = model(batch.inputs())
    assert quantiles.isfinite().all()
    assert (quantiles.diff(dim=-1) >= 0).all()
    assert (quantiles.diff(dim=1) >= 0).all()
    assert (quantiles[:, 0] >= batch.history[:, -1, ..., None]).all()
    assert (quantiles[:, :, 0] == 0).all()
    assert (quantiles[:, :, 1, 1] == 0).all()
    assert (quantiles[0, -1, 1, 2] > batch.history[0, -1, 1, 2] + 1).all()  # deaths need no recoveries


@pytest.mark.parametrize(
    ("readings", "totals"),
    [
        ([0, 10, np.nan, np.nan, 70, 80], [0, 10, 30, 50, 70, 80]),
        ([np.nan, 20, 30, 40, np.nan, np.nan], [10, 20, 30, 40, 50, 60]),
        ([500, 510, 520, 100, 110, 120], [70, 80, 90, 100, 110, 120]),
        ([0, 10, 20, 920, 930, 940], [890, 900, 910, 920, 930, 940]),
        ([0, 70, 70, 70, 140, 140], [0, 70, 70, 70, 140, 140]),
    ],
    ids=["gap", "ends", "fall", "jump", "batches"],
)
def test_gaps_and_revisions_are_not_fitted(readings, totals):
    series = epidemic()
    series.values[17:23, 0, 0] = readings
    assert CaseCounts.of(window(SuEIR(), series, history=6), [0, 1, 2], 20).totals[:, 0, 0, 0].tolist() == totals


def test_channels_are_matched_by_name():
    whole, part = SuEIR(steps=3), SuEIR(steps=3)
    expected = whole(window(whole))[:, :, :, [2, 0, 1]]
    torch.testing.assert_close(part(window(part, channels=["deaths", "confirmed", "recovered"])), expected)
    with pytest.raises(UserError, match="cumulative counts named"):
        window(SuEIR(), replace(epidemic(), channels=("a", "b", "c")))


def test_a_missing_population_is_asked_for():
    with pytest.raises(UserError, match=r"--data\.population"):
        (model := SuEIR())(window(model, replace(epidemic(), attributes={})))


def test_a_diverging_calibration_names_its_window():
    with pytest.raises(UserError, match="diverged for the window that ends at 2020-06-23"):
        (model := STSuEIR(step_size=100))(window(model))


def test_the_command_fits_each_window_once_and_writes_named_rates(shiftcast, tmp_path, monkeypatch):
    origins, calibrate = [], STSuEIR.calibrate
    monkeypatch.setattr(STSuEIR, "calibrate", lambda self, b: origins.extend(b.origin.tolist()) or calibrate(self, b))
    pd.DataFrame({"node": epidemic().nodes, "population": PEOPLE}).to_csv("people.csv", index=False)
    data = [*write_files(tmp_path, epidemic()), "--data.population=people.csv", "--data.split=Origins"]
    settings = ["--model=STSuEIR", "--model.steps=5", "--data.split.origins=[2020-06-23,2020-06-24]"]
    shiftcast("fit", *data, *settings, "--pictures=false", "--run_dir=run")
    assert origins == [14, 21, 22]
    assert list(metrics_of("run")["domains"]) == ["source", "2020-06-23", "2020-06-24"]
    rates, links = (
        pd.read_csv(f"run/tables/{name}.csv").query("origin == '2020-06-23'") for name in ("rates", "transmission")
    )
    assert list(rates.node) == list(epidemic().nodes)
    np.testing.assert_allclose(rates.recovery_rate, GAMMA, rtol=0.2)
    assert list(links["to"][links["from"] == "n0"]) == ["n0", "n1", "n2"]

    shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt", "--output=next.csv")
    forecast = pd.read_csv("next.csv", parse_dates=["time"])
    assert list(forecast.time.unique()) == list(pd.date_range("2020-07-01", periods=7))
    assert (forecast["q0.05"] <= forecast.forecast).all()
    assert (forecast.forecast <= forecast["q0.95"]).all()


@pytest.mark.realdata
@pytest.mark.slow
def test_the_preset_forecasts_the_papers_three_weeks(shiftcast):
    shiftcast("fit", "--config=st_sueir/covid_us", "--pictures=false", "--run_dir=run")
    weeks = [scores["by_channel"] for name, scores in metrics_of("run")["domains"].items() if name != "source"]
    assert len(weeks) == 3
    assert (np.mean([[week[count]["mae"] for count in COUNTS] for week in weeks], axis=0) <= [750, 740, 25]).all()

"""The default model's quantiles against the true ones, and its forecasts beside faults. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import shiftcast as sc

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]

LEVELS = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
COLUMNS = [f"q{level:g}" for level in LEVELS]


def table(values, step="D"):
    times = pd.date_range("2022-01-03", periods=len(values), freq=step, name="time")
    return pd.DataFrame(values, times, [f"n{i}" for i in range(values.shape[1])])


def fitted(rows, steps=150, horizon=1, **options):
    quick = {"refit": False, "test_after_fit": False, "monitor": False, "model.members": 1}
    trainer = {"max_steps": steps, "logger": False}
    return sc.fit(rows, data={"horizon": horizon}, trainer=trainer, **quick | options)


def backtest(rows, **options):
    """The forecasts of the last 30% of the rows, with each one's truth, row and column."""
    made = fitted(rows, **options).predict(rows, backtest=True, quantiles=LEVELS, mean=True)
    made = made[made.time.between(rows.index[len(rows) * 7 // 10], rows.index[-1])]
    at = rows.index.get_indexer(made.time), rows.columns.get_indexer(made.node)
    assert (np.diff(made[COLUMNS]) >= 0).all()
    return made.assign(truth=rows.to_numpy()[at]), at


def test_skewed_quantiles_follow_the_node_and_the_weekday_and_the_mean_lies_above_the_median():
    weekend = (np.arange(700) % 7 >= 5)[:, None]
    level, noise = np.geomspace(10, 1e4, 12) * np.where(weekend, 0.5, 1), np.where(weekend, 0.6, 0.2) * np.ones(12)
    made, at = backtest(table(stats.lognorm(noise, scale=level).rvs(random_state=0)))
    truth = stats.lognorm(noise[at][:, None], scale=level[at][:, None])
    ratio = pd.DataFrame(made[COLUMNS].to_numpy() / truth.ppf(LEVELS)).groupby(noise[at]).median()
    np.testing.assert_allclose(ratio.iloc[:, 1:-1], 1, atol=0.12)
    np.testing.assert_allclose(ratio.iloc[:, [0, -1]], 1, atol=0.45)
    assert (made["mean"] / truth.mean()[:, 0])[noise[at] > 0.5].mean() == pytest.approx(1, abs=0.07)
    np.testing.assert_allclose(made["q0.5"], made.forecast, rtol=1e-5)


def test_quantiles_of_small_counts_are_whole_and_near_the_true_ones_and_means_add_up():
    rate = np.geomspace(0.05, 5, 12) * np.ones((600, 1))
    made, at = backtest(table(np.random.default_rng(0).poisson(rate)))
    assert (made[COLUMNS] % 1 == 0).all(axis=None)
    assert np.abs(made[COLUMNS] - stats.poisson(rate[at][:, None]).ppf(LEVELS)).mean().max() < 0.7
    assert made["mean"].sum() == pytest.approx(made.truth.sum(), rel=0.1)


def test_dry_days_are_a_point_mass_and_the_wet_tail_holds_its_level():
    rng = np.random.default_rng(0)
    made, _ = backtest(table(((rng.random((700, 12)) < 0.15) * rng.exponential(8, (700, 12))).round(1)))
    assert (made["q0.3"] == 0).mean() > 0.95
    assert made["q0.7"].median() < 0.5
    assert made["q0.99"].median() == pytest.approx(8 * np.log(15), rel=0.3)
    assert (made.truth > made["q0.99"]).mean() < 0.025


def test_solar_output_is_covered_by_day_and_has_no_width_at_night():
    hour = np.arange(40 * 24)[:, None] % 24
    sun = 500 * np.sin((hour - 8) / 8 * np.pi) * ((hour > 8) & (hour < 16)) * np.linspace(1, 2, 4)
    made, at = backtest(table(sun * np.random.default_rng(0).lognormal(0, 0.05, sun.shape), "h"), horizon=6)
    day, night = made[sun[at] > 0], made[sun[at] == 0]
    assert day.truth.between(day["q0.1"], day["q0.9"]).mean() == pytest.approx(0.8, abs=0.08)
    assert night["q0.9"].mean() < 5
    assert made["q0.99"].max() < 2.5 * made.truth.max()


def test_the_far_tails_of_a_short_series_reach_beyond_its_few_errors():
    rows = table(np.random.default_rng(1).normal(100, 10, (60, 1)), "MS")
    made = fitted(rows, steps=50).predict(rows, quantiles=[0.0005, 0.9995])
    assert 25 < made["q0.0005"].item() < 78
    assert 122 < made["q0.9995"].item() < 175


def test_a_node_that_opens_after_a_closure_longer_than_the_history_is_not_capped():
    hour = np.arange(30 * 24)[:, None] % 24
    rows = table(np.random.default_rng(0).poisson(3000 * ((hour >= 8) & (hour < 18)) * np.linspace(1, 2, 4)), "h")
    made = fitted(rows, horizon=3, blend=False).predict(rows[: 29 * 24 + 7], intervals=0.9)
    assert made.query("node == 'n0'").forecast.tolist() == pytest.approx([0, 3000, 3000], abs=450)


@pytest.fixture(scope="module")
def stations(tmp_path_factory):
    usual = np.geomspace(30, 1000, 6) * np.where(np.arange(400) % 7 >= 5, 0.3, 1)[:, None]
    rows = table(np.random.default_rng(0).poisson(usual).astype(float))
    return fitted(rows[:390], horizon=3, run_dir=tmp_path_factory.mktemp("stations")), rows


@pytest.mark.parametrize(
    ("node", "value", "ago"), [("n0", 87654, 1), ("n5", 0, 1), ("n5", 87654, 3), ("n2", 87654, 15)]
)
def test_one_wild_reading_hardly_moves_the_other_nodes(stations, node, value, ago):
    (model, rows), wild = stations, stations[1].copy()
    wild.loc[rows.index[-3 - ago], node] = value
    for blend, most in ((False, 0.025), (True, 0.1)):  # the ensemble loses one node of six to learn from
        clean, moved = (
            model.predict(x[:-2], intervals=0.9, blend=blend).query(f"node != {node!r}") for x in (rows, wild)
        )
        np.testing.assert_allclose(moved.forecast, clean.forecast, rtol=most)
        np.testing.assert_allclose(moved["q0.95"], clean["q0.95"], rtol=0.12)


def test_a_dark_sensor_is_forecast_the_same_whichever_weekday_it_went_dark(stations):
    (model, rows), found = stations, []
    for days in range(14, 21):
        dark = rows.assign(n5=rows.n5.where(rows.index < rows.index[-days]))
        found.append(model.predict(dark).query("node == 'n5'").forecast)
    np.testing.assert_allclose(found, 1000, rtol=0.08)
    assert np.ptp(found, axis=0).max() < 50

"""Situations in which a forecast went wrong without a word, or could not be made."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import shiftcast as api
from datamodules.errors import UserError
from datamodules.time.trained_zone import in_trained_zone
from tests.support import data_module, tiny_series

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")


def table(times=None, nodes=3):
    series = tiny_series(steps=240 if times is None else len(times), nodes=nodes)
    return pd.DataFrame(series.values[..., 0], (series.times if times is None else times).rename("time"), series.nodes)


def fit(rows, edges=None, model="Persistence", **options):
    return api.fit(rows, edges, model=model, test_after_fit=False, trainer={"logger": False}, **options)


@pytest.fixture(scope="module")
def seasonal(tmp_path_factory):
    rows = table().tz_localize("America/Chicago")
    return rows, fit(rows, model="SeasonalMedian", data={"horizon": 4}, run_dir=tmp_path_factory.mktemp("run"))


def test_times_in_another_zone_are_converted(seasonal):
    rows, model = seasonal
    for zone in ("UTC", "Asia/Tokyo"):
        forecast = model.predict(rows.tz_convert(zone))
        assert forecast.to_csv() == model.predict(rows).to_csv()  # pandas 2 has two dtypes for one zone
        assert "Converted the times to America/Chicago, the zone of training." in forecast.attrs["notes"]


@pytest.mark.parametrize(
    ("trained", "own", "frequency", "hour", "warns"),
    [
        ("-05:00", "UTC", "1h", 19, False),
        ("+01:00", "UTC", "1h", 1, False),
        ("-05:00", "America/New_York", "1h", 0, False),  # training saw the winter alone
        ("-05:00", "-04:00", "1h", 0, True),
        ("-05:00", "UTC", "1D", 0, False),  # dates stay dates
        ("", "UTC", "1h", 0, True),
        (None, "UTC", "1h", 0, False),
    ],
)
def test_which_clock_is_read(trained, own, frequency, hour, warns):
    series = tiny_series(steps=3, start="2024-07-01", frequency=frequency)
    found = in_trained_zone(replace(series, times=series.times.tz_localize(own)), trained)
    assert (found.times[0].hour, bool(found.warnings)) == (hour, warns)


def test_a_shorter_horizon_is_the_start_of_the_forecast(seasonal):
    rows, model = seasonal
    whole = model.predict(rows, intervals=0.9)
    pd.testing.assert_frame_equal(model.predict(rows, intervals=0.9, data={"horizon": 2}), whole[whole.step <= 2])
    with pytest.raises(UserError, match="built for 12 steps in and 4 out"):
        model.predict(rows, data={"horizon": 5})


def test_a_node_whose_last_reading_is_old_is_named(seasonal):
    rows, model = seasonal
    rows = rows.copy()
    rows.iloc[-1, 0] = np.nan
    assert not model.predict(rows).attrs["warnings"]
    rows.iloc[-30:, 1] = np.nan
    (warning,) = model.predict(rows).attrs["warnings"]
    assert f"'n1' (30 steps old, from {rows.index[-31]}), 'n0' (1 step old" in warning


def test_an_old_reading_widens_that_nodes_interval_alone(seasonal):
    rows, model = seasonal
    stale = rows.copy()
    stale.iloc[-30:, 1] = np.nan
    fresh, old = (model.predict(each, intervals=0.9).query("step == 1") for each in (rows, stale))
    growth = ((old["q0.95"] - old["q0.05"]) / (fresh["q0.95"] - fresh["q0.05"])).to_numpy()
    assert growth[1] > 3
    assert growth[[0, 2]] == pytest.approx(1, abs=0.3)


def test_any_quantiles_come_in_order_and_never_cross(seasonal, shiftcast):
    rows, model = seasonal
    shiftcast("predict", f"--ckpt_path={model.checkpoint}", "--quantiles", "[0.975,0.5,0.01,0.3,0.31]", "--backtest")
    forecast = pd.read_csv("forecast.csv")
    assert list(forecast)[6:] == ["q0.01", "q0.3", "q0.31", "q0.5", "q0.975"]
    assert (np.diff(forecast.iloc[:, 6:]) >= 0).all()
    assert forecast["q0.5"].equals(forecast.forecast)
    truth = rows[forecast.time[0] :].to_numpy()[:-3]
    below = (truth.ravel() < forecast.query("step == 1")["q0.3"].to_numpy()[: truth.size]).mean()
    assert below == pytest.approx(0.3, abs=0.07)
    with pytest.raises(UserError, match="between 0 and 1"):
        model.predict(rows, quantiles=[0.5, 95])


def test_opening_hours_are_forecast_at_their_next_real_times():
    times = pd.date_range("2024-01-01 09:00", periods=203, freq="bh")  # the table ends on a Friday at 16:00
    rows = table(times[:-3])
    model = fit(rows, data={"horizon": 3}, model="SeasonalNaive")
    assert model.predict(rows).forecast.tolist() in [rows.iloc[-back:][:3].stack().tolist() for back in (8, 40)]
    assert list(model.predict(rows.tail(12)).time.unique()) == list(times[-3:])
    (warning,) = fit(rows, data={"frequency": "1h"}).predict(rows).attrs["warnings"]
    assert (
        "hardly ever had a reading. To skip such times, fit with --data.frequency '1h Mon-Fri 09:00-16:00'" in warning
    )


@pytest.mark.parametrize(("history", "horizon"), [(12, 12), (1, 12), (12, 1), (24, 6)])
def test_every_series_that_can_hold_three_windows_gets_a_split(history, horizon):
    least = history + 3 * horizon
    for steps in range(least, 130, 7):
        data = data_module(tiny_series(steps, frequency="MS"), history=history, horizon=horizon)
        plan = data.prepared.plan
        assert len(plan.train)
        assert plan.train[-1] + horizon <= plan.domains["source"][0] <= plan.domains["overall"][0] - horizon
    with pytest.raises(UserError, match=f"needs {least} steps") as caught:
        data_module(tiny_series(least - 1), history=history, horizon=horizon).train_dataloader()
    words = caught.value.fix.replace(",", "").split()
    advised = {name: int(words[words.index(f"--data.{name}") + 1]) for name in ("history", "horizon")}
    assert len(data_module(tiny_series(least - 1), **advised).train_dataloader())


def test_a_model_that_transfers_forecasts_new_nodes_and_fewer_nodes_with_the_links_that_it_knows():
    rows, edges = table(nodes=4), pd.DataFrame({"from": ["n0", "n1"], "to": ["n1", "n2"]})
    model = fit(rows.iloc[:, :3], edges)
    forecast = model.predict(rows)
    assert forecast.forecast.tolist() == rows.iloc[-1].tolist()
    assert "no links for the new nodes 'n3'" in forecast.attrs["warnings"][0]
    assert model.predict(rows[["n1", "n2"]]).node.tolist() == ["n1", "n2"]

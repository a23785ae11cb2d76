"""Covariates with an issue time and a valid time. Every value here says which issue and which time it is of."""

import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from datamodules.covariates.checks import with_remarks
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from shiftcast import fit, load

DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
START, NODES = pd.Timestamp("2024-01-13"), ["a", "b"]


def flow(step=DAY, steps=60):
    times = pd.date_range(START, periods=steps, freq=step, name="time")
    return pd.DataFrame(np.random.default_rng(0).uniform(5, 9, (steps, 2)).round(2), times, NODES)


def forecasts(every=DAY, step=DAY, leads=range(1, 4), count=60, first=START):
    rows = [
        (first + i * every, (first + i * every).floor(step) + k * step, 100.0 * i + k)
        for i in range(count)
        for k in leads
    ]
    return pd.DataFrame(rows, columns=["issued", "valid", "rain"])


def module(table, series=None, **flags):
    flags = {"future": "rain"} | flags
    return NetworkDataModule(
        series=flow() if series is None else series, covariates=table, history=3, horizon=2, **flags
    )


def seen(data, origins):
    """`[origin, step, node]`, with NaN where masked. These values are labels, so they are not cut back."""
    windows = data.domain_windows("overall")
    rain = windows.covariates.covariates["rain"]
    windows.covariates.covariates["rain"] = replace(rain, info=replace(rain.info, bounds=()))
    rain = windows.batch(np.array(origins)).covariates["rain"]
    return np.where(rain.mask, rain.values, np.nan)


def newest(table, known, valid):
    rows = table[(table.issued <= known) & (table.valid == valid)].dropna().sort_values("issued")
    return rows.rain.iloc[-1] if len(rows) else np.nan


def test_each_origin_reads_the_newest_issue_that_it_knows():
    table = pd.concat(forecasts().assign(node=node, rain=lambda t: t.rain + i / 2) for i, node in enumerate(NODES))  # noqa: B023
    table = table.reset_index(drop=True).sample(frac=0.7, random_state=0).reset_index(drop=True)
    table.loc[::7, "rain"] = np.nan
    table.to_csv("rain.csv", index=False)
    origins = range(40, 57)
    expected = [
        [[newest(table[table.node == n], START + o * DAY, START + (o + k) * DAY) for n in NODES] for k in range(-2, 3)]
        for o in origins
    ]
    assert_array_equal(seen(module("rain.csv"), origins), expected)


@pytest.mark.parametrize(
    ("table", "flags", "delay"),
    [
        (forecasts(6 * HOUR, HOUR, range(40), 12), {}, 0),
        (forecasts(6 * HOUR, HOUR, range(40), 12), {"issue_delay": "5h"}, 5),
        (forecasts(DAY, HOUR, range(60), 3), {}, 23.9),  # a bare date is known at its end
        (forecasts(DAY, HOUR, range(60), 3), {"issue_delay": 0}, 0),
    ],
)
def test_when_an_issue_is_known(table, flags, delay):
    expected = [
        [newest(table, START + (o - delay) * HOUR, START + (o + k) * HOUR) for k in range(-2, 3)] for o in range(42, 57)
    ]
    assert_array_equal(seen(module(table, flow(HOUR), covariate_options=flags), range(42, 57))[..., 0], expected)


def test_issues_in_another_zone_are_instants():
    table, series = forecasts(DAY, HOUR, range(60), 3), flow(HOUR).tz_localize("UTC").tz_convert("Asia/Tokyo")
    table = table.assign(issued=table.issued.dt.tz_localize("UTC"), valid=table.valid.dt.tz_localize("UTC"))
    assert seen(module(table, series), [47, 48])[:, -1, 0].tolist() == [125, 202]


def test_hourly_forecasts_for_a_daily_series_are_averaged():
    table = forecasts(DAY, HOUR, range(18, 66), first=START + 6 * HOUR)
    assert_allclose(seen(module(table), [50])[0, 3:, 0], [5000 + np.mean(range(18, 42)), 5000 + np.mean(range(42, 66))])


def test_revised_figures_are_read_as_they_stood():
    table = forecasts(leads=[-2, -1]).rename(columns={"issued": "as_of"})
    assert_array_equal(seen(module(table, future=None), [50])[0, :, 0], [4998, 4999, np.nan])


def test_one_issue_for_each_time_is_not_read_early():
    assert_array_equal(seen(module(forecasts(leads=[1])), [50])[0, 3:, 0], [5001, np.nan])


def test_forecasts_that_end_before_the_horizon_get_a_warning():
    series = module(forecasts()).load()[0]
    assert with_remarks(series, None, 3).warnings == ()
    assert "cover 3 of the 5 steps" in with_remarks(series, None, 5).warnings[0]


def test_a_file_for_each_issue(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    for issued, rows in forecasts().groupby("issued"):
        rows[["valid", "rain"]].to_csv(folder / f"rain_{issued:%Y-%m-%d}.csv", index=False)
    with pytest.raises(UserError, match="issue_column file_date"):
        module(str(folder)).load()
    data = module(str(folder), covariate_options={"issue_column": "file_date"})
    assert seen(data, [50])[0, 3:, 0].tolist() == [5001, 5002]


def test_the_day_of_an_export_is_no_issue():
    table = forecasts(leads=[0]).assign(issued=pd.Timestamp("2025-01-01"))
    assert seen(module(table), [50])[0, -1, 0] == 5200


def test_observations_beside_forecasts_are_known_at_their_own_time():
    observed = pd.DataFrame({"rain": -np.arange(60.0)}, flow().index)
    assert_array_equal(seen(module([observed, forecasts(leads=[1])]), [50])[0, :, 0], [-48, -49, -50, 5001, np.nan])


def test_two_unnamed_times_are_refused_with_a_flag_for_each():
    table = forecasts().rename(columns={"issued": "first day", "valid": "second day"})
    with pytest.raises(UserError, match="two times") as caught:
        module(table).load()
    words = shlex.split(caught.value.fix)
    assert words.count("--data.covariate_options.issue_column") == 2
    name = words[words.index("--data.covariate_options.issue_column") + 1]
    assert seen(module(table, covariate_options={"issue_column": name}), [50])[0, -1, 0] == 5002
    with pytest.raises(UserError, match="valid for"):
        module(forecasts().assign(valid=1).rename(columns={"valid": "lead_days"})).load()


def test_a_later_issue_moves_no_batch_statistic_or_forecast(tmp_path):
    table, series, origin = forecasts(), flow(), 50
    table["rain"] = np.random.default_rng(1).normal(size=len(table))
    changed = table.assign(rain=table.rain.where(table.issued <= series.index[origin], 9.0))
    before, after = module(table), module(changed)
    assert_array_equal(seen(before, range(2, origin + 1)), seen(after, range(2, origin + 1)))
    assert (seen(before, [origin + 1]) != seen(after, [origin + 1])).any()
    assert before.prepared.info.covariates == after.prepared.info.covariates

    task = {"future": "rain", "history": 3, "horizon": 2, "split": "Chronological"}
    quick = {"model": "MLP", "trainer": {"max_steps": 2, "logger": False}, "test_after_fit": False}
    fit(series, covariates=table, data=task, run_dir=tmp_path / "run", **quick)
    model = load(tmp_path / "run")
    live = model.predict(series[: origin + 1], covariates=table[table.issued <= series.index[origin]])
    assert_allclose(model.predict(series[: origin + 1], covariates=changed).forecast, live.forecast, rtol=1e-6)
    back = model.predict(series, covariates=changed, backtest=True)
    assert_allclose(back.forecast[back.origin == series.index[origin]], live.forecast, rtol=1e-5)
    with pytest.raises(UserError, match="no issue times"):
        model.predict(series[:50], covariates=table.groupby("valid")[["rain"]].last())


def test_issues_may_be_unix_times_or_compact_dates():
    table = forecasts(first=START + 6 * HOUR).rename(columns={"valid": "date"})
    for issued in (table.issued.astype("datetime64[s]").astype(int), table.issued.dt.strftime("%Y%m%d%H")):
        assert seen(module(table.assign(issued=issued), timezone="UTC"), [50])[0, 3:, 0].tolist() == [5001, 5002]

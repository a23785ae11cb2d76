"""What is scored is what is served: a Predictor against the backtest, and rows as they really arrive."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import shiftcast as sc
from lightning_app.predict.state_file import read_state, state_lock

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")

QUICK = {"pictures": False, "test_after_fit": False, "trainer": {"logger": False}}
TRAINED, LEVELS = 330, [0.1, 0.5, 0.95]


def shops(days=TRAINED + 40, seed=0):
    """Daily sales with gaps, a promotion that is known in advance, and a collapse after the rows of training."""
    rng, times = np.random.default_rng(seed), pd.date_range("2023-01-01", periods=days, name="time")
    extras = pd.DataFrame({"promotion": 1.0 * (rng.random(days) < 0.3), "heat": rng.normal(size=days).round(2)}, times)
    level = np.where(times.day_of_week > 4, 0.6, 1) * (1 + 0.3 * extras.promotion.to_numpy())
    level[TRAINED + 12 :] *= 0.2
    sales = rng.poisson(level[:, None] * [200, 400, 800, 1600]).astype(float)
    sales[rng.random(sales.shape) < 0.05] = np.nan
    sales[TRAINED + 2 : TRAINED + 20, 0] = 77
    sales[TRAINED + 20 : TRAINED + 22] = np.nan
    sales[TRAINED - 1] = np.nan_to_num(sales[TRAINED - 1], nan=500)
    return pd.DataFrame(sales, times, list("abcd")), extras


SALES, EXTRAS = shops()


@pytest.fixture(scope="module")
def hybrid(tmp_path_factory):
    data = {"history": 14, "horizon": 3, "holidays": "US", "future": ["promotion"]}
    settings = QUICK | {"trainer": {"logger": False, "max_steps": 8}, "model.members": 1, "model.width": 8}
    run_dir = tmp_path_factory.mktemp("hybrid")
    return sc.fit(SALES[:TRAINED], covariates=EXTRAS[: TRAINED + 3], data=data, run_dir=run_dir, **settings)


@pytest.fixture(scope="module")
def drift(tmp_path_factory):
    settings = {"data": {"history": 6, "horizon": 2}, "blend": True, "intervals": 0.9, "refit": False}
    return sc.fit(SALES[:TRAINED], model="SeasonalNaive", run_dir=tmp_path_factory.mktemp("drift"), **settings, **QUICK)


def assert_same(ours, theirs):
    """A count's quantile is rounded, so a difference in the last digit can move one of them by 1."""
    ours, theirs = ours.reset_index(drop=True), theirs.reset_index(drop=True)
    levels = [name for name in ours if name.startswith("q0.")]
    if (flipped := (ours[levels] - theirs[levels]).abs() == 1).to_numpy().sum() == 1:
        ours[levels] = ours[levels].mask(flipped, theirs[levels])
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-4, check_dtype=False)


def fed(live, model, rows, rng, covariates=lambda time: None):
    """Feed a row at a time, sometimes in two parts or twice, with restarts. Return each forecast, and the alarms."""
    forecasts, alarms = [], []
    for time in rows.index:
        row = rows.loc[[time]]
        parts = [[row], [row], [row, row], [row.iloc[:, :1], row.iloc[:, 1:]]][rng.integers(4)]
        for part in (each for each in parts if each.notna().any(axis=None)):
            alarms.append(live.update(part, covariates(time)))
            if rng.random() < 0.2:
                live.save("live.state")
                live = sc.Predictor.load("live.state", model)
        if row.notna().any(axis=None):
            forecasts.append(live.forecast())
    return live, pd.concat(forecasts), pd.concat(alarms)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "stride"), [(0, 1), (1, 4)])
def test_fed_a_row_at_a_time_and_restarted_at_random_it_equals_the_backtest(hybrid, seed, stride, monkeypatch):
    for module in ("series_store", "new_rows") * seed:  # so that the times and holidays made in advance run out
        monkeypatch.setattr(f"datamodules.windows.{module}._SPARE_STEPS", 2)
    rng, first = np.random.default_rng(seed), TRAINED + 3 * seed
    options = {"covariates": EXTRAS, "quantiles": LEVELS, "data": {"stride": stride}}
    back = hybrid.predict(SALES, backtest=True, alarms="alarms.csv", **options)
    live = hybrid.start(SALES[:first], covariates=EXTRAS[: first + 3], quantiles=LEVELS)

    def covariates(time):  # the past one as far as it is known
        rows = EXTRAS[time - pd.Timedelta(days=3) : time + pd.Timedelta(days=3)]
        return rows.assign(heat=rows.heat.where(rows.index <= time))

    live, served, told = fed(live, hybrid, SALES[first:-3], rng, covariates)
    shared = served.origin[served.origin.isin(back.origin)].unique()
    assert len(shared) >= 30 // stride
    assert_same(served[served.origin.isin(shared)], back[back.origin.isin(shared)])
    assert not np.allclose(served.forecast[-12:], hybrid.predict(SALES[:-3], covariates=EXTRAS, blend=False).forecast)

    expected = pd.read_csv("alarms.csv", parse_dates=["time"])
    expected, alarms = (x[x.time.between(SALES.index[first], back.origin.max())] for x in (expected, live.alarms))
    assert {"stuck", "large errors", "below the source's range"} <= set(expected.kind)
    assert_same(alarms, expected)
    keys = ["time", "node", "kind"]
    assert not told.duplicated(keys).any()
    assert len(expected.merge(told, on=keys)) == len(expected)


@pytest.mark.long
def test_a_long_horizon_is_tracked_at_some_origins_and_still_equals_the_backtest_through_a_clock_change():
    rng, times = np.random.default_rng(0), pd.date_range("2024-09-30", periods=670, freq="h", tz="Europe/Berlin")
    rows = pd.DataFrame(2e9 + rng.normal(0, 3, (670, 2)).cumsum(0), times.rename("time"), ["a", "b"])  # with offsets
    model = sc.fit(rows[:600], model="Drift", data={"horizon": 40}, blend=True, intervals=0.8, refit=True, **QUICK)
    back = model.predict(rows, backtest=True, data={"origin_time": "02:00"})
    assert back.origin.dt.strftime("%H:%M").unique().tolist() == ["02:00"]
    live = model.start(rows[:605])
    live.update(rows[605:645])
    served = fed(live, model, rows[645:655], rng)[1]
    (origin,) = set(served.origin) & set(back.origin)  # 02:00 comes twice that day
    for column in ("forecast", "q0.9"):
        ours, theirs = (each[each.origin == origin][column] - 2e9 for each in (served, back))
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


@pytest.mark.parametrize(("zone", "change"), [("America/Santiago", "2023-09-03"), ("America/Havana", "2023-11-05")])
def test_days_go_on_where_the_clocks_change_at_midnight(zone, change):
    days = pd.date_range(end=pd.Timestamp(change) + pd.Timedelta(days=3), periods=90, name="time")
    times = days.tz_localize(zone, ambiguous=np.ones(90, bool), nonexistent="shift_forward")
    rows = SALES[:90].ffill().bfill().set_axis(times)
    model = sc.fit(rows[:80], model="Persistence", data={"history": 1, "horizon": 2}, **QUICK)
    live = model.start(rows[:84])
    for row in range(84, 88):
        live.update(rows[row : row + 1])
        assert live.forecast().time.unique().tolist() == times[row + 1 : row + 3].tolist()
        live.save("live.state")
        live = sc.Predictor.load("live.state", model)


def test_test_scores_the_forecasts_that_are_served_at_any_stride(drift, shiftcast):
    SALES.to_csv("sales.csv")
    flags = [f"--ckpt_path={drift.checkpoint}", "--data.series=sales.csv", "--pictures=false"]
    shiftcast("test", *flags, "--data.stride=5", "--run_dir=scores")
    scored = pd.read_csv("scores/tables/errors_by_window.csv").query("domain != 'source'").iloc[-1]
    forecast = drift.start(SALES[: scored.origin + 1]).forecast()
    truth = SALES.stack().reindex(list(zip(forecast.time, forecast.node, strict=True))).to_numpy()
    assert np.nansum(np.abs(forecast.forecast - truth)) == pytest.approx(scored.model, rel=1e-4)


def saved(live):
    live.save("now.state")
    return Path("now.state").read_bytes()


def test_known_rows_and_refused_rows_change_nothing(drift, monkeypatch):
    live, new = drift.start(SALES[:340]), SALES[340:341]
    before, forecast = saved(live), live.forecast()
    assert live.update(SALES[330:340]).empty
    assert "Left out 1 steps" in live.update(new.shift(-3650, "D")).attrs["warnings"][0]
    for rows, cause in [
        (new.assign(**dict.fromkeys("vwxyz", 1.0)), "more new nodes than known"),
        (new.shift(365, "D"), "looks mistyped"),
        (new.shift(5, "h"), "between the steps|frequency"),
        (new.assign(b=1e37), "1e.37 is too large to compute with"),
    ]:
        with pytest.raises(sc.UserError, match=cause):
            live.update(rows)
    with monkeypatch.context() as patch:  # it fails at the last of several rows
        forward = drift.module.forward
        patch.setattr(drift.module, "forward", lambda batch: forward(batch) / (batch.history[:, -1:] != 12345))
        with pytest.raises(sc.UserError, match="not finite"):
            live.update(pd.concat([SALES[340:343] * 2, SALES[343:344] * 0 + 12345]))
    assert saved(live) == before
    assert_same(live.forecast(), forecast)
    live.update(new)
    assert_same(live.forecast(), drift.predict(SALES[:341]))


def test_a_late_or_revised_reading_enters_later_forecasts_and_a_blank_erases_nothing(drift):
    rows, live = SALES[:340].copy(), drift.start(SALES[:340], blend=False)
    rows.iloc[-7, 1], rows.iloc[-1, 2] = 8765, 5
    late = rows.iloc[[-7, -1]].assign(a=np.nan)
    assert "1 earlier step" in " ".join(live.update(late).attrs["notes"])
    assert live.forecast().forecast.tolist() == drift.predict(rows, blend=False).forecast.tolist()
    assert 8765 in live.forecast().forecast.tolist()
    np.testing.assert_array_equal(live.recent().reading[-28:], rows[-7:].to_numpy().ravel())


def test_absurd_values_are_refused_and_a_wild_one_is_taken_and_healed_by_its_revision(hybrid):
    live, row = hybrid.start(SALES[:335], covariates=EXTRAS, intervals=0.9), SALES[335:336].fillna(200)
    absurd = {"reading": (row.assign(a=-1e30), EXTRAS), "'heat'": (row, EXTRAS.assign(heat=1e30))}
    for cause, (rows, extras) in absurd.items():
        with pytest.raises(sc.UserError, match=f"{cause} .* too large to compute with"):
            live.update(rows, extras)
        with pytest.raises(sc.UserError, match=f"{cause} .* too large to compute with"):
            hybrid.predict(pd.concat([SALES[:335], rows]), covariates=extras)
    assert "above the source's range" in set(live.update(row.assign(a=2e9)).kind)
    assert live.recent().reading.max() == 2e9
    live.update(row)
    live.update(SALES[336:338])
    rows = pd.concat([SALES[:335], row, SALES[336:338]])
    assert_same(live.forecast(), hybrid.predict(rows, covariates=EXTRAS, intervals=0.9))
    assert "above the source's range" not in set(live.alarms.kind)


def test_a_network_that_was_always_closed_may_open_at_any_level():
    rows = SALES[:81].fillna(0) * 0
    rows.iloc[-1] = 3e12
    live = sc.fit(rows[:80], model="Persistence", data={"history": 1}, **QUICK).start(rows[:80])
    live.update(rows[80:])
    np.testing.assert_allclose(live.forecast().forecast, 3e12, rtol=1e-6)


def test_rows_in_any_order_are_carried_into_gaps_as_in_one_table(drift):
    rng, rows = np.random.default_rng(0), SALES[:352].copy()
    rows[330:] = rows[330:].where(rng.random((22, 4)) < 0.4)
    rows.iloc[-1, 0] = 9
    live = drift.start(rows[:330], blend=False, monitor=False)
    for row in rng.permutation(rows[330:].dropna(how="all").index):
        live.update(rows.loc[[row]])
    np.testing.assert_array_equal(live._store.readings().values[-30:, :, 0], rows.ffill()[-30:])


def test_recent_holds_the_forecasts_that_were_served(drift):
    live = drift.start(SALES[:340])
    first = live.forecast().query("step == 1")
    live.update(SALES[340:343])
    columns = ["time", "node", "forecast", "q0.05", "q0.95"]
    assert_same(live.recent().query("time == @first.time[0]")[columns], first[columns])


def test_the_state_stops_growing_and_an_update_forecasts_one_window(drift):
    rows, windows = shops(700)[0].ffill().clip(150, 160) + np.arange(700)[:, None] % 2, []
    live = drift.start(rows[:400], monitor=False)
    live.update(rows[400:500])
    size = len(saved(live))
    live.update(rows[500:-1])
    with drift.module.register_forward_pre_hook(lambda _, given: windows.append(len(given[0]))):
        live.update(rows[-1:])
        live.forecast()
    assert windows == [1]
    assert len(saved(live)) == pytest.approx(size, rel=0.01)


def test_after_a_refit_it_keeps_its_rows_and_alarms_and_takes_new_nodes(drift):
    live = drift.start(SALES[:360])
    live.save("live.state")
    wider = SALES.assign(e=SALES.d + 1)
    settings = {"data": {"history": 6, "horizon": 2}, "blend": True, "intervals": 0.9, **QUICK}
    refitted = sc.fit(wider[:355], model="SeasonalNaive", **settings)
    carried = sc.Predictor.load("live.state", refitted.checkpoint, wider[355:362])
    assert "other weights" in " ".join(carried.forecast().attrs["notes"])
    ours = wider[:362].assign(e=wider.e[355:362])
    assert_same(carried.forecast(), refitted.predict(ours))
    old = live.alarms[live.alarms.time < live.origin]
    assert len(old)
    assert_same(carried.alarms[: len(old)], old)
    assert sc.Predictor.load("live.state").checkpoint == drift.checkpoint


def test_a_short_table_that_follows_a_checkpoint_is_calibrated_at_once():
    rng, times = np.random.default_rng(0), pd.date_range("2022-01-01", periods=601, name="time")
    rows = pd.DataFrame(100 + rng.normal(size=(601, 30)) * np.where(np.arange(601) < 540, 1, 5)[:, None], times)
    for table in (rows.add_prefix("n"), rows.add_prefix("n").reset_index(drop=True)):
        model = sc.fit(table[:600], model="Persistence", data={"history": 1}, **QUICK)
        forecast = model.predict(table[600:].reset_index(drop=table.index.name is None), intervals=0.9)
        assert (forecast["q0.95"] - forecast["q0.05"]).mean() == pytest.approx(2 * 1.645 * 5 * 2**0.5, rel=0.25)


def test_issues_of_a_covariate_arrive_one_at_a_time():
    rng = np.random.default_rng(0)
    issues = pd.DataFrame(
        [(time, time + pd.Timedelta(days=lead), rng.normal()) for time in SALES.index for lead in (1, 2)],
        columns=["issued", "time", "rain"],
    )
    data = {"horizon": 2, "future": ["rain"], "covariate_options": {"issue_column": "issued"}}
    trainer = {"logger": False, "max_steps": 2}
    model = sc.fit(SALES[:TRAINED], model="MLP", covariates=issues, data=data, **QUICK | {"trainer": trainer})
    live = model.start(SALES[:TRAINED], covariates=issues[issues.issued < SALES.index[TRAINED]], intervals=0.9)
    live.update(SALES[TRAINED : TRAINED + 1])
    with pytest.raises(sc.UserError, match="'rain' has no value"):
        live.forecast()
    live.update(covariates=issues[issues.issued == live.origin])
    rows = SALES[TRAINED + 1 : TRAINED + 5]
    live = fed(live, model, rows, rng, lambda time: issues[issues.issued == time])[0]
    assert_same(live.forecast(), model.predict(SALES[: TRAINED + 5], covariates=issues, intervals=0.9))


def test_a_long_table_brings_one_node_at_a_time_with_its_own_covariate():
    rng = np.random.default_rng(0)
    rows = SALES[:130].ffill().bfill().stack().rename("sales").rename_axis(["time", "shop"]).reset_index()
    rows["price"] = rng.uniform(1, 2, len(rows)).round(2)
    model = sc.fit(rows[:-8], model="MLP", data={"past": ["price"]}, **QUICK | {"trainer": {"max_steps": 2}})
    live = model.start(rows[:-8], intervals=0.9)
    for row in range(len(rows) - 8, len(rows)):
        live.update(rows[row : row + 1].reset_index(drop=True))
    assert_same(live.forecast(), model.predict(rows, intervals=0.9))


def test_rows_without_times_must_come_as_the_whole_table():
    rows = SALES.ffill().bfill().reset_index(drop=True)
    model = sc.fit(rows[:200], model="Drift", intervals=0.9, **QUICK)
    live = model.start(rows[:210])
    with pytest.raises(sc.UserError, match="no column of times"):
        live.update(rows[210:215].reset_index(drop=True))
    live.update(rows[:215])
    assert_same(live.forecast(), model.predict(rows[:215]))


class Level(sc.Stage):
    """Adds the mean of every reading so far."""

    def __init__(self):
        self.sums = torch.zeros(2)

    def state_dict(self):
        return {"sums": self.sums}

    def load_state_dict(self, state):
        self.sums = state["sums"]

    def begin(self, walk):
        self.sums = torch.zeros(2)

    def observe(self, step, row):
        self.sums = self.sums + torch.stack([row.nansum(), row.isfinite().sum()])

    def apply(self, forecast, batch):
        return sc.Forecast(forecast.point + self.sums[0] / self.sums[1].clamp(min=1))


def test_a_stage_of_the_users_own_keeps_its_state_through_a_restart():
    rows = SALES[:80].ffill().bfill()
    model = sc.fit(rows[:60], model="Persistence", data={"history": 1}, **QUICK | {"trainer": {"callbacks": [Level()]}})
    live = fed(model.start(rows[:70]), model, rows[70:], np.random.default_rng(3))[0]
    live.save("live.state")
    expected = rows.iloc[-1] + rows.to_numpy().mean()
    np.testing.assert_allclose(sc.Predictor.load("live.state", model).forecast().forecast, expected, rtol=1e-5)


def test_the_daily_job_moves_its_state_on_and_can_be_run_twice(drift, shiftcast):
    job = ["predict", f"--ckpt_path={drift.checkpoint}", "--data.series=rows.csv", "--state=live.state"]
    job += ["--alarms=alarms.csv", "--report=today.html", "--data.horizon=1"]
    SALES[:340].to_csv("rows.csv")
    shiftcast(*job)
    SALES[340:350].to_csv("rows.csv")
    assert "below the source's range: node" in shiftcast(*job)
    outputs = {name: Path(name).read_text() for name in ("forecast.csv", "alarms.csv", "today.html")}
    expected = drift.predict(SALES[:350], data={"horizon": 1})
    assert_same(pd.read_csv("forecast.csv", parse_dates=["origin", "time"]), expected)
    shiftcast(*job)
    assert outputs == {name: Path(name).read_text() for name in outputs}


def test_a_state_and_alarms_replace_only_their_own_kind_and_one_job_at_a_time(drift):
    Path("notes.csv").write_text("mine\n1\n")
    for flag in ("state", "alarms"):
        with pytest.raises(sc.UserError, match=f"holds no earlier {flag}"):
            drift.predict(SALES[:340], **{flag: "notes.csv"})
    with pytest.raises(sc.UserError, match="name the same file"):
        drift.predict(SALES[:340], state="a.csv", output="a.csv")
    with pytest.raises(sc.UserError, match="holds no earlier state"):
        drift.start(SALES[:340]).save(drift.checkpoint)
    assert Path("notes.csv").read_text() == "mine\n1\n"
    with state_lock("live.state"), pytest.raises(sc.UserError, match="another job"), state_lock("live.state", wait=0):
        pass


def test_loading_a_state_runs_no_code():
    class Payload:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    torch.save({"shiftcast_state": 3, "store": Payload()}, "bad.state")
    with pytest.raises(sc.UserError, match="damaged"):
        read_state(Path("bad.state"))
    assert not Path("ran").exists()

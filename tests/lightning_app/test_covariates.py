"""Covariates through the commands and from Python, on simulated sales that follow a price, the rain and fairs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from shiftcast import UserError, fit, load
from tests.support import metrics_of, on_two_ranks

STEPS, SHOPS = 300, ["a", "b", "c", "d"]
TIMES = pd.date_range("2024-01-01", periods=STEPS + 2, name="time")
RNG = np.random.default_rng(0)
TOWN = pd.DataFrame(
    {
        "price": RNG.uniform(1, 3, STEPS + 2).round(2),
        "event": RNG.choice(["", "fair"], STEPS + 2, p=[0.8, 0.2]),
        "rain": RNG.exponential(2, STEPS + 2).round(1),
        "noise": RNG.normal(size=STEPS + 2).round(2),
    },
    TIMES,
)
_LEVEL = 100 - 15 * TOWN.price + 30 * (TOWN.event == "fair") - 3 * TOWN.rain.shift(1, fill_value=0)
SALES = pd.DataFrame(_LEVEL.to_numpy()[:, None] + RNG.normal(0, 1, (STEPS + 2, 4)), TIMES, SHOPS)[:STEPS].round(2)
SITES = pd.DataFrame({"id": SHOPS, "area": [5, 6, 7, 9]})
QUICK = {
    "model": "LightGBM",
    "model.trees": 60,
    "model.shrinkage": 0.2,
    "model.leaf_rows": 10,
    "trainer": {"logger": False},
}
TASK = {"future": ["price", "event"], "history": 4, "horizon": 2}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    town = TOWN.copy()
    town.loc["2024-10-10", "event"], town.loc["2024-10-12", "rain"] = "strike", 90
    folder = tmp_path_factory.mktemp("covariates") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lightning_app.run.results.png", lambda figure: b"")
        fit(SALES, covariates=town, static=SITES, data=TASK, run_dir=folder, **QUICK)
    return folder


@pytest.mark.long
def test_the_results_say_what_each_is_worth_and_mark_the_scores(run):
    metrics, report = metrics_of(run), (run / "report.html").read_text()
    kinds = {kind: metrics["covariates"][kind] for kind in ("past", "future", "static")}
    assert kinds == {"past": ["noise", "rain"], "future": ["event", "price"], "static": ["area"]}
    assert list(metrics["domains"]["overall"]["by_channel"]) == ["value"]
    worth = (
        pd.read_csv(run / "tables" / "covariate_worth.csv").query("domain == 'overall'").set_index("covariate").worth
    )
    assert worth[["price", "event"]].min() > 20 > 3 * worth[["noise", "area"]].abs().max()
    for text in ("LightGBM (future known)", "true future values of", "What each covariate is worth"):
        assert text in report
    assert any("never saw the category 'strike'" in warning for warning in metrics["warnings"])


def test_the_monitor_watches_them(run):
    alarms = pd.read_csv(run / "tables" / "shift_alarms.csv").query("node == '(all)'")
    found = {(each.kind, each.channel, each.start[:10]) for each in alarms.itertuples()}
    assert {
        ("new category", "event", "2024-10-10"),
        ("covariate above the source's range", "rain", "2024-10-12"),
    } <= found
    scenario = TOWN.assign(price=TOWN.price.where(TIMES[-1] > TIMES, 9))
    notes = load(run).predict(covariates=scenario, monitor=True).attrs["notes"]
    assert any("above the source's range: node (all) (price), 2024-10-28" in note for note in notes)


def test_explain_and_inspect_show_them(run, shiftcast):
    rows = json.loads(shiftcast("explain", f"--ckpt_path={run}/checkpoints/best.ckpt", "--node=b", "--json"))
    effects = {row["covariate"]: row["effect"] for row in rows if row["covariate"] and row["domain"] == "overall"}
    assert effects["price"] > 5 * effects["noise"]
    SALES.to_csv("sales.csv")
    TOWN.drop(TIMES[9]).to_csv("town.csv")
    flags = ["--data.series=sales.csv", "--data.covariates=town.csv", "--data.future=[price]"]
    price = json.loads(shiftcast("inspect", *flags, "--json"))["covariates"][2]
    assert [price[key] for key in ("name", "kind", "end", "missing")] == ["price", "future", str(TIMES[-1]), 1]
    said = shiftcast("inspect", *flags, "--data.covariate_options.ignore=noise", "--data.covariate_fill.price=hold")
    assert "event (past), price (future), rain (past)" in said
    assert "1 missing (0.3%), first at 2024-01-10" in said


def test_two_scenarios_are_two_calls(run):
    model = load(run)
    cheap, dear = (
        model.predict(SALES.tail(40), covariates=TOWN.assign(price=TOWN.price.where(TIMES[-2] > TIMES, price)))
        for price in (1.25, 2.75)
    )
    assert list(cheap.time.unique()) == list(TIMES[-2:])
    assert (cheap.forecast - dear.forecast).mean() == pytest.approx(15 * 1.5, rel=0.3)


def test_future_values_may_come_from_a_file_from_blank_rows_or_from_both(run, shiftcast):
    model = load(run)
    expected = model.predict(SALES, covariates=TOWN)
    ahead = TOWN.assign(rain=TOWN.rain[:STEPS], noise=TOWN.noise[:STEPS])
    pd.testing.assert_frame_equal(model.predict(SALES, covariates=[TOWN[:STEPS], ahead.iloc[STEPS:, :2]]), expected)
    ahead.join(SALES).to_csv("latest.csv")
    flags = [f"--ckpt_path={run}", "--data.series=latest.csv", "--data.static=null"]
    said = shiftcast("predict", *flags, "--data.covariates=null")
    assert "2 steps at the end have no reading" in said
    np.testing.assert_allclose(pd.read_csv("forecast.csv").forecast, expected.forecast, rtol=1e-6)


def test_absent_values_are_named_with_their_times(run):
    model = load(run)
    with pytest.raises(UserError, match="future covariate 'event' has no value for 2024-10-28 00:00:00\n"):
        model.predict(covariates=TOWN[:-1])
    with pytest.raises(UserError, match="'event' has no value for the model's history: 2024-10-23"):
        model.predict(covariates=TOWN[-2:])
    with pytest.raises(UserError, match="needs the covariate 'rain'"):
        model.predict(covariates=TOWN.drop(columns="rain"))
    with pytest.raises(UserError, match="not fitted with 'rain' as a future covariate"):
        model.predict(data={"future": "rain"})
    with pytest.warns(UserWarning, match="'rain' has no value for 2024-10-26 00:00:00, so its last is carried"):
        model.predict(covariates=TOWN.assign(rain=TOWN.rain[: STEPS - 1]))
    with pytest.warns(UserWarning, match="never saw the category 'storm'"):
        model.predict(covariates=TOWN.assign(event=TOWN.event.where(TIMES[-1] > TIMES, "storm")))
    assert model.predict(covariates=TOWN[:-1], data={"horizon": 1}).step.max() == 1
    masked = model.predict(covariates=TOWN[:-1], data={"covariate_fill": {"event": "mask", "price": "hold"}})
    assert masked.forecast.notna().all()


def test_a_backtest_ends_with_the_future_covariates_and_reads_no_past_one_early(run):
    model, wet = load(run), TOWN.assign(rain=TOWN.rain.where(TIMES <= "2024-09-01", 7.5))
    usual, changed = (model.predict(covariates=town[:STEPS], backtest=True) for town in (TOWN, wet))
    assert usual.time.max() == TIMES[STEPS - 1]
    early = usual.origin <= "2024-09-01"
    pd.testing.assert_frame_equal(usual[early], changed[early])
    assert (usual.forecast != changed.forecast)[~early].mean() > 0.5


@pytest.mark.slow
def test_a_run_is_tested_again_from_its_own_copies_of_the_tables(run, shiftcast):
    shiftcast("test", f"--ckpt_path={run}/checkpoints/best.ckpt", "--run_dir=again", "--pictures=false")
    assert {len(list(Path(run, "data").glob(f"{name}-*"))) for name in ("covariates", "static")} == {1}
    assert all(metrics_of("again")[key] == metrics_of(run)[key] for key in ("domains", "covariates"))


@pytest.mark.slow
def test_they_go_through_refit_fine_tuning_with_a_new_node_and_crossval(shiftcast):
    SALES.to_csv("sales.csv")
    SALES.assign(e=SALES.a).to_csv("more.csv")
    TOWN.to_csv("town.csv")
    pd.DataFrame({"id": [*SHOPS, "e"], "area": [5, 6, 7, 9, 8]}).to_csv("sites.csv", index=False)
    quick = ["--trainer.max_epochs=1", "--pictures=false"]
    flags = ["--data.series=sales.csv", "--data.covariates=town.csv", "--data.future=price", "--data.static=sites.csv"]
    shiftcast("fit", *flags, *quick, "--refit", "--run_dir=first")
    shiftcast("fit", "--init_from=first/checkpoints/final.ckpt", "--data.series=more.csv", *quick, "--run_dir=tuned")
    Path("sites.csv").unlink()
    first, tuned = (load(name) for name in ("first/checkpoints/final.ckpt", "tuned"))
    before, after = (each.module.info.covariates[0] for each in (first, tuned))
    assert (before.mean, after.mean, after.node_values) == (6.75, 7, (5, 6, 7, 9, 8))
    assert tuned.predict().node.nunique() == 5
    assert "true values of its future" in shiftcast("crossval", *flags[:3], *quick, "--folds=2")


@pytest.mark.slow
def test_two_ranks_train_with_them_and_score_as_one_does(shiftcast):
    SALES.to_csv("sales.csv")
    TOWN.to_csv("town.csv")
    SITES.to_csv("sites.csv", index=False)
    flags = ["--data.series=sales.csv", "--data.covariates=town.csv", "--data.future=price", "--data.static=sites.csv"]
    on_two_ranks(["fit", *flags, "--trainer.max_epochs=2", "--pictures=false", "--run_dir=two"])
    shiftcast("test", "--ckpt_path=two/checkpoints/best.ckpt", "--run_dir=one")
    one, two = (metrics_of(name)["domains"]["overall"]["mae"] for name in ("one", "two"))
    assert one == pytest.approx(two, rel=1e-4)


def test_a_model_without_covariates_refuses_them_and_forecasts_from_the_last_reading():
    model = fit(SALES, model="Persistence", pictures=False, trainer={"logger": False})
    assert model.predict(SALES.reindex(TIMES)).origin.unique().tolist() == [TIMES[STEPS - 1]]
    with pytest.raises(UserError, match="fitted without covariates"):
        model.predict(covariates=TOWN)

"""Joint paths, the totals of groups and the chances to pass a threshold, on a simulated network with known errors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import shiftcast as sc
from datamodules.groups import Groups
from models.online.copula import Copula
from models.online.distribution import KNOTS, Support, chance_above, level_of, quantiles, values_at
from models.online.driver import Feed, drive
from models.online.sums import WIDTH_LEVELS, GroupWidths, Sums
from tests.support import metrics_of

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")

CPU, NODES, LEARNT = torch.device("cpu"), list("abcdef"), 700
QUICK = {"pictures": False, "monitor": False, "trainer": {"logger": False}}
GROUPS = pd.DataFrame({"node": NODES, "town": ["p", "p", "q", "q", "r", "r"], "land": ["x"] * 4 + ["y"] * 2})
MEMBERS = {"p": "ab", "q": "cd", "r": "ef", "x": "abcd", "y": "ef", "total": "abcdef"}


def walks(steps=900):
    """Random walks whose steps have a deviation of 1. Those of a to d have a correlation of 0.8."""
    rng = np.random.default_rng(0)
    changes = rng.normal(size=(steps, 6))
    changes[:, :4] = 0.2**0.5 * changes[:, :4] + 0.8**0.5 * rng.normal(size=(steps, 1))
    return pd.DataFrame(500 + changes.cumsum(0), pd.date_range("2020-01-01", periods=steps, name="time"), NODES)


ROWS = walks()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walks")
    return sc.fit(ROWS[:LEARNT], model="Persistence", data={"horizon": 3}, run_dir=folder, **QUICK)


def test_levels_values_and_chances_agree_with_a_logistic_distribution():
    knots, logits = 10 + 2 * torch.tensor(KNOTS).logit(), torch.linspace(-9, 9, 37)
    torch.testing.assert_close(values_at(knots, logits), 10 + 2 * logits, atol=1e-4, rtol=0)
    bent = knots.clamp(min=8) + knots / 10
    levels = (0.001, 0.2, 0.5, 0.97)
    torch.testing.assert_close(values_at(bent, torch.tensor(levels).logit()), quantiles(bent, levels))
    torch.testing.assert_close(level_of(bent.expand(4, -1), quantiles(bent, levels)), torch.tensor(levels))
    thresholds, counts = (
        torch.tensor([-1, 0, 11.2, 20, torch.nan]),
        Support(*torch.tensor([0.0, 20]), torch.tensor(True)),
    )
    expected = [1, *stats.logistic(10, 2).sf([0.5, 11.5]), 0, np.nan]
    np.testing.assert_allclose(chance_above(knots.expand(5, -1), counts, thresholds), expected, rtol=1e-4)


def test_paths_take_on_the_correlations_of_recent_errors_over_nodes_and_steps():
    torch.manual_seed(0)
    shared, own = torch.randn(300, 1, 1), torch.randn(300, 40, 1)
    rows = torch.cat([0.8 * shared + 0.6 * own[:, :20], -0.8 * shared + 0.6 * own[:, 20:]], 1)
    knots = torch.special.ndtri(torch.tensor(KNOTS)).expand(300, 2, 40, 1, -1)
    support = torch.tensor([-torch.inf, torch.inf, 0]).expand(300, 1, 40, 1, 3)
    drive(step := Copula((2, 40, 1), KNOTS, CPU), Feed(range(300), range(300), rows), knots, support)
    ((_, paths),) = step.paths(knots[0], support[0], 2000, seed=0, even=True)
    found = np.corrcoef(paths.flatten(0, 2))
    assert found[:20, :20][np.triu_indices(20, 1)].mean() == pytest.approx(0.64, abs=0.12)
    assert found[:20, 20:40].mean() == pytest.approx(-0.64, abs=0.15)
    assert found[:40, 40:].diagonal().mean() == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("size", [0.5, 2.5])
def test_a_groups_width_follows_its_misses(size):
    torch.manual_seed(0)
    step, rows = GroupWidths(Sums(Groups(), "a", [True], CPU), 1, 1, CPU), 100 + size * torch.randn(1500, 1, 1)
    made = (100 + torch.special.ndtri(torch.tensor(WIDTH_LEVELS))).expand(1500, 1, 1, 1, -1)
    factors = drive(step, Feed(range(1500), range(1500), rows), made, made[..., 2])
    assert float(factors[300:].median()) == pytest.approx(size, rel=0.25)


@pytest.mark.long
def test_paths_have_the_margins_of_the_quantiles_sum_to_their_groups_and_are_seeded(model):
    levels = [0.01, 0.05, 0.3, 0.5, 0.9]
    live, key = model.start(ROWS, quantiles=levels, groups=GROUPS), ["node", "step"]
    forecast, paths = live.forecast().set_index(key), live.sample(1000)
    assert list(paths) == ["origin", "time", "node", "channel", "step", "forecast", "sample"]
    values = paths.pivot(index=key, columns="sample", values="forecast").loc[forecast.index]
    for level in levels:
        np.testing.assert_allclose(values.lt(forecast[f"q{level}"], axis=0).mean(axis=1)[NODES], level, atol=0.002)
    for group, members in MEMBERS.items():
        for table in (forecast.forecast, values):
            np.testing.assert_allclose(table.loc[group], sum(table.loc[each] for each in members), rtol=1e-6)
    pd.testing.assert_frame_equal(live.sample(1000), paths)
    assert not live.sample(1000, seed=1).equals(paths)
    assert len(live.sample(1)) == len(forecast)


@pytest.mark.long
def test_the_totals_width_and_the_chances_are_those_of_the_simulation(model):
    thresholds = dict(ROWS.iloc[-1] + 1)
    del thresholds["f"]
    table = model.predict(ROWS, backtest=True, intervals=0.9, groups=GROUPS).query("origin > '2022'")
    widths = (table["q0.95"] - table["q0.05"]).groupby([table.node, table.step]).median() / 3.29
    for group, variance in {"x": 4 + 12 * 0.8, "y": 2, "total": 6 + 12 * 0.8}.items():
        np.testing.assert_allclose(widths[group], (variance * np.arange(1, 4)) ** 0.5, rtol=0.2)
    risks = model.predict(ROWS, exceed=thresholds).set_index("node")
    assert risks.loc["f", ["p_exceed", "p_exceed_by"]].isna().all(axis=None)
    above = np.random.default_rng(0).normal(size=(100_000, 3)).cumsum(1) > 1
    expected = np.stack([above.mean(0), (above.cumsum(1) > 0).mean(0)], 1)
    np.testing.assert_allclose(risks.groupby("step")[["p_exceed", "p_exceed_by"]].mean(), expected, atol=0.04)


@pytest.mark.long
def test_live_totals_chances_alarms_and_paths_equal_the_backtests(model):
    rows = ROWS[: LEARNT + 30].mask(np.random.default_rng(0).random((LEARNT + 30, 6)) < 0.03)
    exceed = {"a": ROWS.a.iloc[LEARNT + 15], "total": ROWS.iloc[LEARNT + 15].sum()}
    asked = {"intervals": 0.8, "mean": True, "groups": GROUPS, "exceed": exceed, "alarm_chance": 0.5}
    back = model.predict(rows, backtest=True, alarms="alarms.csv", **asked)
    sparse = model.predict(rows, backtest=True, data={"stride": 70}, **asked)
    pd.testing.assert_frame_equal(sparse, back[back.origin.isin(sparse.origin)].reset_index(drop=True), rtol=1e-4)
    paths, live = (
        model.predict(rows, backtest=True, samples=20, groups=GROUPS),
        model.start(rows[: LEARNT + 5], **asked),
    )
    for end in (LEARNT + 6, LEARNT + 7, LEARNT + 19, LEARNT + 30):
        live.save("live.state")
        (live := sc.Predictor.load("live.state")).update(rows[:end].tail(14))
        for ours, theirs in ((live.forecast(), back), (live.sample(20), paths)):
            pd.testing.assert_frame_equal(ours, theirs[theirs.origin == live.origin].reset_index(drop=True), rtol=1e-4)
    likely = back.query("step == 3 and p_exceed_by >= 0.5")
    assert len(written := pd.read_csv("alarms.csv")) == len(likely)
    assert (set(written.kind), set(written.node)) == ({"coming exceedance"}, {"a", "total"})
    assert list(live.alarms.time) == list(likely.origin[likely.origin >= rows.index[LEARNT + 4]])


@pytest.mark.pictures
@pytest.mark.long
def test_a_test_scores_each_level_and_the_chances_as_the_backtest_shows_them(shiftcast):
    ROWS[:400].to_csv("rows.csv")
    GROUPS.to_csv("groups.csv", index=False)
    flags = [
        "--data.series=rows.csv",
        "--data.groups=groups.csv",
        "--data.horizon=3",
        "--intervals=0.9",
        "--exceed=500",
    ]
    shiftcast("fit", "--model=Persistence", *flags, "--refit=false", "--pictures=false", "--run_dir=run")
    shiftcast("predict", "--ckpt_path=run", "--backtest", "--output=back.parquet")
    table = pd.read_parquet("back.parquet").query(f"origin.between('{ROWS.index[279]}', '{ROWS.index[396]}')")
    values = ROWS.assign(**{name: ROWS[list(members)].sum(axis=1) for name, members in MEMBERS.items()}).stack()
    table["truth"], metrics = values.loc[list(zip(table.time, table.node, strict=True))].to_numpy(), metrics_of("run")
    for level, names in {"town": list("pqr"), "land": list("xy"), "total": ["total"]}.items():
        own, scores = table[table.node.isin(names)], metrics["groups"][level]["overall"]
        assert scores["mae"] == pytest.approx((own.forecast - own.truth).abs().mean(), rel=1e-3)
        assert scores["coverage"] == pytest.approx(own.truth.between(own["q0.05"], own["q0.95"]).mean(), abs=0.005)
    nodes = table[table.node.isin(NODES)].assign(above=lambda x: x.truth > 500)
    by = nodes.groupby(["origin", "node"]).agg(chance=("p_exceed_by", "last"), event=("above", "max"))
    rate = (ROWS[:240] > 500).rolling(3).max().mean()[by.index.get_level_values("node")].to_numpy()
    now = (values.loc[by.index] > 500).to_numpy(float)
    found = metrics["exceedance"]["nodes"]["p_exceed_by"]["overall"]
    expected = [np.mean((each - by.event.to_numpy(float)) ** 2) for each in (by.chance, rate, now)]
    assert [found[name] for name in ("brier", "base_rate", "persistence")] == pytest.approx(expected, abs=1e-4)
    assert "Reliability of the chances" in Path("run/report.html").read_text()
    shiftcast("predict", "--ckpt_path=run", "--samples=5", "--output=paths.csv")
    assert len(pd.read_csv("paths.csv")) == 5 * 3 * 12


def test_a_sum_counts_while_most_members_report_and_a_rate_is_never_summed(model):
    sums = Sums(Groups(tuple("ab"), (("pair", ("p", "p")),)), "abcde", [True, False], CPU)
    values = torch.tensor([1.0, 2, 3, 4, 5])[:, None].expand(5, 2)
    total, known = sums.observed(values, values != 2, torch.tensor(10.0))
    assert (sums.names, total[1, 0], known.tolist()) == (("p", "total"), 23, [[False, False], [True, False]])
    with pytest.raises(sc.UserError, match="rates, whose sum"):
        model.predict(ROWS, groups="total", data={"rates": True})
    long = pd.concat({"flow": ROWS[:30].stack(), "speed": ROWS[:30].stack()}, axis=1).rename_axis(["time", "node"])
    table = sc.predict(long.reset_index(), model="Persistence", data={"groups": "total", "rates": "speed"})
    assert (list(table.channel[table.node == "total"]), len(table)) == (["flow"], 13)


def test_sums_and_thresholds_keep_the_precision_of_large_counters():
    rows = ROWS[:200] + 1e9
    asked = {
        "data": {"groups": "total"},
        "intervals": 0.9,
        "exceed": {"a": rows.a.iloc[-1], "total": rows.iloc[-1].sum()},
    }
    table = sc.predict(rows, model="Persistence", **asked).set_index("node")
    assert table.forecast["total"] == pytest.approx(rows.iloc[-1].sum(), abs=0.1)
    assert list(table.p_exceed[["a", "total"]]) == pytest.approx([0.5, 0.5], abs=0.1)


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("groups", "node,group\na,p\nzz,p\n", "no node 'zz'"),
        ("groups", "node,group\na,p\nb,p\na,q\n", "'a' is in two groups"),
        ("groups", "node,group,land\na,p,x\nb,p,y\n", "'p' is in two groups"),
        ("groups", "node,group\na,p\nb,c\n", "'c' is named like a node"),
        ("groups", "node,group\na,total\nb,p\n", "named like the sum of all"),
        ("groups", "node,group\na,West\nb,WEST\n", "look like one"),
        ("groups", "node\na\nb\n", "no column of groups"),
        ("exceed", "node,threshold\na,1\ntotl,2\n", "no node or group 'totl'"),
        ("exceed", "node,threshold\na,1\na,2\n", "listed twice"),
        ("exceed", "node,threshold\na,1\nb,high\n", "high"),
        ("exceed", "node,low,high\na,1,2\nb,1,2\n", "which one column"),
    ],
)
def test_a_bad_file_gets_an_error_that_names_the_cause(flag, text, cause, model):
    Path("given.csv").write_text(text)
    with pytest.raises(sc.UserError, match=cause):
        model.predict(ROWS[-20:], **{flag: "given.csv"})


def test_wrong_settings_are_refused(model):
    for asked, cause in (
        ({"samples": 0}, "is 0"),
        ({"samples": 10**7}, "at most"),
        ({"alarm_chance": 0.5}, "--exceed"),
    ):
        with pytest.raises(sc.UserError, match=cause):
            model.predict(ROWS[-20:], **asked)
    with pytest.raises(sc.UserError, match="start with intervals"):
        model.start(ROWS[-20:]).sample(5)

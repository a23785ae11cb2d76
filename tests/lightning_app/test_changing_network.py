"""Nodes that open, close or have no sensor, with no new fit. The readings are simulated."""

import numpy as np
import pandas as pd
import pytest

import shiftcast as sc

pytestmark = pytest.mark.filterwarnings("ignore::shiftcast.DataWarning")

QUICK = {"pictures": False, "test_after_fit": False, "refit": False}
NODES, LEARNT = [f"stop{i}" for i in range(1, 10)] + ["harbour", "market", "airport"], 300
LINKS = pd.DataFrame({"from": NODES[:-1], "to": NODES[1:]})


def rides(days=LEARNT + 40):
    """Counts along a line, which fall to half on weekends. The last node is 30 times as large as its neighbour."""
    rng, times = np.random.default_rng(0), pd.date_range("2023-01-02", periods=days, name="time")
    sizes = np.append(np.linspace(1000, 2000, 11), 60_000)
    return pd.DataFrame(rng.poisson(np.where(times.day_of_week > 4, 0.5, 1)[:, None] * sizes), times, NODES, float)


RIDES = rides()
KNOWN = RIDES.drop(columns=["airport", "stop5"])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    settings = {"data": {"history": 14, "horizon": 7}, "trainer": {"logger": False, "max_steps": 60}}
    small = {"model.members": 1, "model.width": 16, "run_dir": tmp_path_factory.mktemp("line")}
    return sc.fit(KNOWN[:LEARNT], LINKS, **settings, **small, **QUICK)


def errors(table, node):
    own = table[table.node == node]
    return np.abs(own.forecast.to_numpy() / RIDES.loc[own.time, node].to_numpy() - 1)


@pytest.mark.parametrize("days", [1, 3, 14])
def test_a_new_node_takes_its_own_level_and_its_neighbours_week_and_moves_no_other(days, model):
    rows = KNOWN[:-7].assign(airport=RIDES.airport[-7 - days : -7])
    table, before = model.predict(rows, LINKS, blend=False), model.predict(KNOWN[:-7], LINKS, blend=False)
    assert errors(table, "airport").max() < 0.15
    assert "new nodes, which are forecast from their first rows: 'airport'" in " ".join(table.attrs["warnings"])
    np.testing.assert_allclose(table.query("node != 'airport'").forecast, before.forecast, rtol=0.01)


@pytest.fixture(scope="module")
def naive(tmp_path_factory):
    settings = {"data": {"history": 14, "horizon": 7}, "run_dir": tmp_path_factory.mktemp("naive")}
    return sc.fit(KNOWN[:LEARNT], LINKS, model="SeasonalNaive", blend=True, **settings, **QUICK)


@pytest.mark.parametrize(("name", "tolerance"), [("model", 0.04), ("naive", 0)])
def test_it_goes_on_without_a_closed_node_and_the_others_keep_their_calibration(name, tolerance, request):
    model, asked = request.getfixturevalue(name), {"intervals": 0.9, "blend": False, "lead_in": 0}
    whole = model.predict(KNOWN[-14:], **asked).query("node != 'stop1'")
    table = model.predict(KNOWN[-14:].drop(columns="stop1"), **asked)
    assert "lacks 'stop1'" in " ".join(table.attrs["warnings"])
    np.testing.assert_allclose(table.iloc[:, 5:], whole.iloc[:, 5:], rtol=tolerance)
    said = model.predict(KNOWN[-14:], **asked, data={"closed_nodes": ["stop1"]})
    assert (said.equals(table), "stop1" in " ".join(said.attrs["warnings"])) == (True, False)


@pytest.mark.parametrize("name", ["model", "naive"])
def test_a_node_without_a_sensor_lies_between_its_neighbours_with_a_wider_interval_and_a_mark(name, request):
    model = request.getfixturevalue(name)
    table = model.predict(KNOWN[:-7], LINKS, intervals=0.9, data={"new_nodes": ["stop5"]})
    pd.testing.assert_frame_equal(model.predict(KNOWN[:-7].assign(stop5=np.nan), LINKS, intervals=0.9), table)
    assert (set(table.node[~table.sensor]), errors(table, "stop5").max() < 0.12) == ({"stop5"}, True)
    width = (table["q0.95"] - table["q0.05"]).groupby(table.node).mean()
    assert 1.2 * width["stop4"] < width["stop5"] < 8 * width["stop4"]
    assert "sensor" not in model.predict(KNOWN[:-7], LINKS)


def test_a_misspelt_node_is_an_error_that_suggests_the_name_unless_it_is_meant(model):
    live = model.start(KNOWN[:-1])
    for rows in (KNOWN.rename(columns={"harbour": "harbor"}), KNOWN.rename(columns={"stop1": "stop11"})):
        for call in (model.predict, live.update):
            with pytest.raises(sc.UserError, match=r"misspelling of '(harbour|stop1)'"):
                call(rows)
    assert (live.nodes, live.origin) == (model.module.info.nodes, KNOWN.index[-2])
    live.update(RIDES[["stop5"]][-1:])
    live.update(KNOWN[["harbour"]][-1:].add_suffix("s"), new_nodes=["harbours"])
    assert {"stop5", "harbour", "harbours"} < set(live.nodes)
    with pytest.raises(sc.UserError, match="does not know"):
        model.predict(KNOWN.add_prefix("another line, "), LINKS.map("another line, {}".format))


def test_a_predictor_takes_new_nodes_and_links_and_drops_closed_ones(model):
    asked = {"intervals": 0.9, "groups": "total"}
    live, unchanged = (model.start(KNOWN[:-20], **asked) for _ in range(2))
    live.update(KNOWN[-20:-10].assign(airport=RIDES.airport[-13:-10]), edges=LINKS.tail(1))
    live.update(edges=LINKS[3:5], new_nodes=["stop5"], closed_nodes=["stop1"])
    live.save("live.state")
    (live := sc.Predictor.load("live.state")).update(RIDES.drop(columns="stop5")[-10:-7])
    table = live.forecast()
    assert (set(table.node), set(table.node[~table.sensor])) == ({*NODES, "total"} - {"stop1"}, {"stop5"})
    assert max(errors(table, node).max() for node in ("airport", "stop5")) < 0.15
    unchanged.update(KNOWN[-20:-7])
    ours, theirs = (each.query("node == 'stop8'").iloc[:, 5:8] for each in (table, unchanged.forecast()))
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
    live.update(edges=LINKS[3:5])
    pd.testing.assert_frame_equal(live.forecast(), table)
    live.update(RIDES[-7:-6], new_nodes=["stop1"])
    assert (live.forecast().sensor.all(), len(live.nodes), len(live.sample(3))) == (True, 12, 3 * 7 * 13)


def test_a_model_that_is_bound_to_its_nodes_refuses_a_new_one_and_nothing_changes():
    live = sc.fit(KNOWN[:100], model="STID", trainer={"max_steps": 1, "logger": False}, **QUICK).start(intervals=0.9)
    before = live.forecast()
    with pytest.raises(sc.UserError, match="--init_from"):
        live.update(RIDES[100:101])
    pd.testing.assert_frame_equal(live.forecast(), before)
    live.update(KNOWN[100:101])
    assert live.origin == KNOWN.index[100]


def test_the_daily_job_takes_a_new_node_and_its_page_shows_totals_and_risks(model, shiftcast):
    flags = [f"--ckpt_path={model.checkpoint}", "--data.series=rows.csv", "--state=live.state", "--intervals=0.9"]
    flags += ["--data.groups=groups.csv", "--exceed=1500", "--alarm_chance=0.5", "--alarms=alarms.csv"]
    pd.DataFrame({"node": ["stop1", "stop2"], "group": "<west>"}).to_csv("groups.csv", index=False)
    LINKS.to_csv("links.csv", index=False)
    KNOWN[:-8].to_csv("rows.csv")
    shiftcast("predict", *flags)
    RIDES.drop(columns="stop5")[-8:-7].to_csv("rows.csv")
    shiftcast("predict", *flags, "--data.edges=links.csv", "--report=today.html")
    assert errors(pd.read_csv("forecast.csv", parse_dates=["time"]), "airport").max() < 0.15
    with open("today.html", encoding="utf-8") as file:
        page = file.read()
    assert ("<td>&lt;west&gt;</td>" in page, "<h2>Risks</h2>" in page, "over 99%" in page) == (True,) * 3
    assert {"<west>", "airport", "total"} < set(pd.read_csv("alarms.csv").query("kind == 'coming exceedance'").node)

"""The day's page, from plain tables."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from datamodules.errors import UserError
from lightning_app.report import day as page
from lightning_app.report.day import day_page, require_day_page
from lightning_app.report.day_figures import Day
from tests.browser import Browser

DAYS = pd.date_range("2024-03-01", periods=12)
MARKUP = '</script><img src="x.png" onerror="document.title = 1">'


def tables(nodes=("a", "b", "c"), times=DAYS, channels=("value",), ends=("q0.05", "q0.95")):
    """Node i is forecast as 100 (i + 1), within 10, and reads 1 more or less in turn. The last 2 times lie ahead."""
    table = pd.MultiIndex.from_product([times, nodes, channels], names=["time", "node", "channel"]).to_frame(
        index=False
    )
    table["forecast"] = 100.0 * (pd.Index(nodes).get_indexer(table.node) + 1)
    table["reading"] = table.forecast + (-1) ** times.get_indexer(table.time)
    for end, offset in zip(ends, np.linspace(-10, 10, len(ends)), strict=True):
        table[end] = table.forecast + offset
    ahead = table.time > times[-3]
    return table[~ahead].copy(), table[ahead].drop(columns="reading")


def alarms(*rows):
    table = pd.DataFrame(rows, columns=["time", "node", "kind", "severity"])
    return table.assign(channel="value")


def put(table, time, node, **values):
    table.loc[(table.time == time) & (table.node == node), list(values)] = list(values.values())


def charts_of(html):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', html)[1])


def test_a_missing_reading_does_not_lower_the_total():
    recent, forecast = tables(nodes=("a", "b", "silent"))
    recent.loc[(recent.node == "silent") | (recent.time == DAYS[2]), "reading"] = np.nan
    put(recent, DAYS[8], "a", reading=np.nan)
    put(recent, DAYS[9], "b", reading=np.nan, forecast=np.nan)
    total = (day := Day(recent, forecast, alarms())).total("value")
    np.testing.assert_allclose(day.total_errors("value")[[1, 2, 8, 9]], [-2 / 300, np.nan, 1 / 200, -1 / 100])
    np.testing.assert_array_equal(total["readings"], [302, 298, np.nan, 298, 302, 298, 302, 298, 100 + 201, 99 + 201])
    assert (total["nodes"], total["filled"][-3:].tolist(), total["forecast"].tolist()) == (2, [0, 1, 1], [300, 300])


def test_surprises_are_in_units_of_each_nodes_usual_error():
    recent, forecast = tables()
    recent.loc[recent.node == "c", "reading"] = 300 + 20 * (-1) ** np.arange(10)
    put(recent, DAYS[9], "a", reading=92)
    put(recent, DAYS[9], "c", reading=360)
    put(recent, DAYS[5], "b", reading=210)  # not today, but it doubles the usual error
    day = Day(recent, forecast, alarms())
    assert list(day.surprises.itertuples(name=None)) == [(0, 9, -8), (2, 9, 3), (1, 9, -0.5)]
    assert day.coverage("value")[:, [5, 9]].T.tolist() == [[1, 2, 0], [0, 2, 1]]


def test_alarms_are_todays_with_the_start_of_their_stretch():
    lasting = [(DAYS[i], "a", "stuck", 9.0 - i / 2) for i in (2, 3, 7, 8, 9)]
    others = [(DAYS[8], "c", "stuck", 5.0), (DAYS[9], "b", "large errors", 1.5), (DAYS[9], "(network)", "above", 2.0)]
    found = Day(*tables(), alarms(*lasting, *others)).todays_alarms
    assert found[["node", "series", "since", "new", "severity"]].to_numpy().tolist() == [
        ["(network)", -1, 9, True, 2.0],
        ["b", 1, 9, True, 1.5],
        ["a", 0, 7, False, 4.5],
    ]


@pytest.mark.parametrize(
    ("times", "steps_today", "heading"),
    [
        (pd.date_range("2024-03-01", periods=12, tz="America/Chicago"), 1, "Sun 10 Mar 2024"),
        (pd.date_range("2024-03-02", periods=12, tz="America/Chicago"), 1, "Mon 11 Mar 2024"),  # after 23 hours
        (pd.date_range("2024-03-01", periods=50, freq="h"), 24, "Sat 02 Mar 2024, 23:00"),
        (pd.date_range("2024-03-01", periods=3, freq="5s"), 1, "Fri 01 Mar 2024, 00:00:00"),
        (pd.RangeIndex(12), 1, "Step 9"),
    ],
)
def test_today_is_the_last_24_hours_or_the_last_step(times, steps_today, heading):
    day = Day(*tables(times=times), alarms())
    assert len(day.times) - day.today == steps_today
    assert f"<h1>{heading}</h1>" in day_page(day, "Hybrid")


def test_a_page_needs_no_intervals_earlier_forecasts_or_forecast():
    recent, _ = tables(ends=())
    html = day_page(Day(recent.assign(forecast=np.nan), None, alarms()), "Hybrid", ["No rain is known."])
    assert all(text in html for text in ("no intervals", "no forecast to compare with", "No rain is known."))
    assert not re.search(r"\bnan\b|Recent coverage", html.partition("<script")[0], re.IGNORECASE)


def test_a_large_network_keeps_the_charts_that_matter(monkeypatch):
    monkeypatch.setattr(page, "MOST_VALUES", 120)
    recent, forecast = tables(nodes=tuple("abcdef"), ends=[f"q{level / 10:g}" for level in range(1, 10)])
    put(recent, DAYS[9], "d", reading=0)
    html = day_page(Day(recent, forecast, alarms((DAYS[9], "f", "stuck", 2.0))), "Hybrid")
    charts = charts_of(html)
    assert ([each[1] for each in charts["series"]], charts["shares"]) == (["f", "d"], ["80%", "60%", "20%"])
    assert charts["channels"][0]["forecast"] == [2100, 2100]
    assert "room for 2 of 6 charts" in html


def test_the_page_replaces_only_an_earlier_one():
    (path := Path("today.html")).write_text(day_page(Day(*tables(), alarms()), "Hybrid"), encoding="utf-8")
    require_day_page(path, [])
    with pytest.raises(UserError, match="would replace an input"):
        require_day_page(path, [path], overwrite=True)
    path.write_text("<!doctype html><title>My notes · Shiftcast</title>", encoding="utf-8")
    with pytest.raises(UserError, match="holds no earlier day's page"):
        require_day_page(path, [])
    require_day_page(path, [], overwrite=True)


def test_a_thousand_nodes_can_be_searched_on_a_phone(tmp_path):
    nodes = (MARKUP, "Zürich HB", "x" * 200, *(f"station {i}" for i in range(997)))
    recent, forecast = tables(nodes, channels=("value", "<b>speed</b>"))
    put(recent, DAYS[9], MARKUP, reading=5)
    put(recent, DAYS[9], "x" * 200, reading=250)
    put(forecast, DAYS[11], MARKUP, **{"q0.95": 9000})
    day = Day(recent, forecast, alarms((DAYS[9], MARKUP, "stuck", 2.0)))
    (path := tmp_path / "today.html").write_text(day_page(day, MARKUP, [MARKUP]), encoding="utf-8")
    with Browser(tmp_path / "profile") as browser:
        browser.open(path.as_uri())
        assert browser.texts("article .node")[:2] == browser.texts(".surprises .node")[:2] == [MARKUP, "x" * 200]
        assert (browser.texts("#found"), len(browser.texts("article .band"))) == (["24 of 1,000"], 24)
        assert (len(browser.texts(".total .forecast")), browser.texts(".total .band")) == (1, [])
        assert browser.evaluate("document.documentElement.scrollWidth") <= 360

        browser.type("#search", "stuck")
        assert (browser.texts("article .node"), browser.texts("article .cut")) == ([MARKUP], ["up to 9,000 ↑"])
        browser.type("#search", "zurich")
        browser.evaluate("document.querySelector('article .node').click()")
        assert browser.texts("dialog[open] h2") == ["Zürich HB (value)"]
        assert browser.texts("dialog td")[:3] == ["Mon 11 Mar 2024", "200", "190 to 210"]

        assert browser.evaluate("document.images.length") == 0
        assert not browser.evaluate("[...document.querySelectorAll('svg')].some(svg => svg.innerHTML.includes('NaN'))")
        requests = {each["request"]["url"] for each in browser.reported("Network.requestWillBeSent")}
        assert requests - {"data:,"} == {path.as_uri()}
        assert browser.reported("Runtime.exceptionThrown") + browser.reported("Log.entryAdded") == []

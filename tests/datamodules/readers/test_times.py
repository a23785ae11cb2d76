"""Dates, time zones and the time grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError

ZONE = "America/Los_Angeles"


def table(times, name="time"):
    return f"{name};a\n" + "".join(f"{time};{index}\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I %p",
        "%d.%m.%y %H:%M",
        "%d-%b-%Y %H:%M",
        "%A, %B %d, %Y at %I:%M%p",
        "%a %b %d %H:%M:%S %Y",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H",
        "%Y%m%d%H%M",
    ],
)
def test_date_spellings(read, pattern):
    times = pd.date_range("2024-01-31 11:00", periods=30, freq="h")
    series = read(table(times.strftime(pattern)))
    assert (list(series.times), series.frequency) == (list(times), "1h")


@pytest.mark.parametrize(
    ("name", "cells", "first", "frequency"),
    [
        ("date", [45292, 45293], "2024-01-01", "1D"),
        ("timestamp", [45292.5, 45292.503472], "2024-01-01 12:00", "5min"),
        ("time", [45292.5, 45292.541667, 45292.583333], "2024-01-01 12:00", "1h"),
        ("time", [1704067200, 1704067500], "2024-01-01 00:00Z", "5min"),
        ("time", [1704067200000, 1704067200500], "2024-01-01 00:00Z", "500ms"),
        ("time (UTC)", ["2024-01-01 00:00", "2024-01-01 01:00"], "2024-01-01 00:00Z", "1h"),
        ("date", [20240131, 20240201], "2024-01-31", "1D"),
        ("epiweek", [201453, 201501], "2014-12-28", "7D"),
        ("week", ["2015-01", "2015-02"], "2015-01-04", "7D"),
        ("week", ["2020-W53", "2021-W01"], "2020-12-28", "7D"),
        ("month", ["2023-12", "2024-01", "2024-03"], "2023-12-01", "MS"),
        ("month", ["Jan 2024", "Feb 2024"], "2024-01-01", "MS"),
        ("date", ["2024-01-31", "2024-02-29", "2024-03-31"], "2024-01-31", "ME"),
        ("date", ["2024-01-01", "2024-01-29", "2024-02-26"], "2024-01-01", "28D"),
        ("quarter", ["2023Q4", "2024Q1"], "2023-10-01", "3MS"),
        ("year", [2019, 2020, 2021], "2019-01-01", "12MS"),
        ("date", ["13. März 2024", "14. März 2024"], "2024-03-13", "1D"),
        ("time", ["2024-01-01 23:00", "2024-01-01 24:00"], "2024-01-01 23:00", "1h"),
        ("date;hour", ["2024-01-01;23", "2024-01-02;0"], "2024-01-01 23:00", "1h"),
        ("year;month;day", ["2024;1;31", "2024;2;1"], "2024-01-31", "1D"),
    ],
)
def test_other_ways_to_write_times(read, name, cells, first, frequency):
    series = read(table(cells, name))
    assert (series.times[0], series.frequency) == (pd.Timestamp(first), frequency)
    assert list(series.times) == list(pd.date_range(first, periods=len(series), freq=frequency))


def test_day_or_month_first_is_never_guessed(read):
    text = table(["01/02/2024", "02/02/2024", "03/02/2024"])
    with pytest.raises(UserError, match=r"(?s)line 2.*01 February 2024 or 02 January 2024.*--data\.day_first"):
        read(text)
    assert read(text, day_first=True).frequency == "1D"
    assert read(text, day_first=False).frequency == "MS"
    assert read(text, time_format="%d/%m/%Y").times[0] == pd.Timestamp("2024-02-01")
    with pytest.raises(UserError, match="one order"):
        read(table(["13/01/2024", "14/01/2024", "01/15/2024"]))
    with pytest.raises(UserError, match="ambiguous"):
        read(table(["24-01-15", "24-01-16"]))


@pytest.mark.parametrize("day", ["2017-03-12", "2017-11-05"])
def test_clock_changes(read, day):
    times = pd.date_range(day, periods=12, freq="30min", tz=ZONE)
    wall = times.tz_localize(None)
    for series in (
        read(table(times)),
        read(table(times.strftime("%Y-%m-%d %H:%M %Z"))),
        read(table(times.tz_convert("UTC")), timezone=ZONE),
        read(table(wall), timezone=ZONE),
        read(pd.DataFrame({"a": range(12)}, times)),
        read(pd.DataFrame({"a": range(12)}, wall)[::-1], timezone=ZONE),
    ):
        assert list(series.times) == list(times)
        assert list(series.times.hour) == list(wall.hour)
        assert series.values.ravel().tolist() == list(range(12))


def test_repeated_hour_without_a_zone_names_the_flag(read):
    wall = pd.date_range("2017-11-05", periods=12, freq="30min", tz=ZONE).tz_localize(None)
    with pytest.raises(UserError, match=r"--data\.timezone"):
        read(table(wall))


@pytest.mark.parametrize("frequency", ["1D", "6h"])
def test_readings_by_the_clock_stay_regular_through_a_change(read, frequency):
    wall = pd.date_range("2017-03-10", periods=20, freq=frequency)
    series = read(table(wall.tz_localize(ZONE)))
    assert (list(series.times.tz_localize(None)), series.frequency) == (list(wall), frequency)


def test_jitter_is_moved_and_noted_but_a_stray_time_is_refused(read, settle):
    times = pd.date_range("2024-01-01", periods=40, freq="5min")
    series = read(table(times + pd.to_timedelta(np.random.default_rng(0).integers(-4, 9, 40), "s")))
    assert list(series.times) == list(times)
    assert any("Moved" in note for note in series.notes)
    text = table([*times, "2024-01-01 00:07:30"])
    with pytest.raises(UserError, match=r"(?s)line 42.*--data\.snap") as caught:
        read(text)
    assert settle(text, caught.value).values[1].item() == (1 + 40) / 2
    assert read(text, frequency="5min", snap=True, duplicates="mean").values[1].item() == (1 + 40) / 2


@pytest.mark.parametrize("year", [1024, 2023, 2025, 2204])
def test_mistyped_year(read, year):
    times = list(pd.date_range("2024-01-01", periods=100, freq="5min").astype(str))
    times[50] = times[50].replace("2024", str(year))
    with pytest.raises(UserError, match=rf"(?s)line 52.*{year}.*mistyped.*--data\.max_gap"):
        read(table(times))


def test_gap_limit_is_settable(read):
    text = table(["2024-01-01", "2024-01-02", "2024-01-03", "2025-01-01"])
    assert len(read(text, max_gap=400)) == 367
    with pytest.raises(UserError, match="max_gap 363"):
        read(text, max_gap=10)


def test_given_frequency(read):
    assert read(table(["2024-01-01 00:05"]), frequency="5T").frequency == "5min"
    assert len(read(table(["2024-02-01", "2024-03-01"]), frequency="MS")) == 2
    with pytest.raises(UserError, match=r"--data\.frequency"):
        read(table(["2024-01-01 00:05"]))
    for spacing in ("1min", "10min", "1D", "MS"):
        with pytest.raises(UserError, match=f"{spacing} apart, but the frequency should be 5min"):
            read(table(pd.date_range("2024-01-01", periods=3, freq=spacing)), frequency="5min")


def test_start_dates_rows_without_times(read):
    assert read("a\n1\n2\n", start="2010-10-03", frequency="W").times[1] == pd.Timestamp("2010-10-10")
    assert read("a\n1\n2\n", start="2024-01-31", frequency="monthly").times[1] == pd.Timestamp("2024-02-29")
    with pytest.raises(UserError, match=r"--data\.start"):
        read("a\n1\n2\n", frequency="5min")


@pytest.mark.parametrize(("step", "digits"), [(0.01, 2), (1 / 120, 4), (1 / 3, 12), (5, 0)])
def test_numeric_times(read, step, digits):
    series = read(table(np.delete(np.arange(600) * step, 7).round(digits), "t").replace(";", ","))
    assert (len(series), series.dated) == (600, False)
    assert series.frequency == pytest.approx(step, rel=1e-4)
    assert np.isnan(series.values[7]).all()


def test_irregular_history_keeps_its_times(read):
    series = read("t,a\n0.37,3\n0,1\n0.052,2\n", regular=False, frequency=0.01)
    assert (list(series.times), series.frequency) == ([0, 0.052, 0.37], 0.01)
    assert_array_equal(series.values.ravel(), [1, 2, 3])

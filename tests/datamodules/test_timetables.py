"""Calendars with regular holes, against pandas' own business calendars."""

import numpy as np
import pandas as pd
import pytest

from datamodules.errors import UserError
from datamodules.readers.options import SeriesOptions
from datamodules.readers.series import read_series
from datamodules.schema import Schema
from datamodules.time.clock import DAY, HOLIDAY, extend, full_calendar, steps_in
from datamodules.time.days_off import DaysOff
from datamodules.time.timetable import find_timetable, timetable_of

HOURS = pd.date_range("2024-02-26", "2024-04-12 23:00", freq="h", tz="Europe/Berlin")  # the clocks change within it
DAYS = pd.date_range("2023-01-01", "2024-12-31")
SHOP = (HOURS.hour >= 9) & (HOURS.hour <= np.select([HOURS.day_of_week < 5, HOURS.day_of_week == 5], [17, 12], 0))
CALENDARS = {
    "B": pd.bdate_range("2024-01-03", periods=90),
    "1D Mon-Thu,Sun": pd.bdate_range("2024-01-03", periods=90, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "1D Mon,Wed,Fri": pd.bdate_range("2024-01-03", periods=90, freq="C", weekmask="Mon Wed Fri"),
    "1D Mon-Fri 16:00": pd.bdate_range("2024-01-03", periods=90) + pd.Timedelta(hours=16),
    "1h Mon-Fri 09:00-16:00": pd.date_range("2024-01-03 09:00", periods=200, freq="bh"),
    "1h Mon-Fri": HOURS[HOURS.day_of_week < 5],
    "1h 00:00-02:00,20:00-23:00": (night := HOURS[:240])[(night.hour >= 20) | (night.hour <= 2)],
    "1h Mon-Fri 09:00-17:00; Sat 09:00-12:00": HOURS[SHOP],
    "SMS": pd.date_range("2020-01-01", periods=60, freq="SMS"),
    "SME": pd.date_range("2020-01-01", periods=60, freq="SME"),
    "monthly 1,11,21": DAYS[DAYS.day.isin([1, 11, 21])],
}


def table(times, seed=0):
    values = np.random.default_rng(seed).normal(50, 5, (len(times), 2))
    return pd.DataFrame({"time": times, "a": values[:, 0], "b": values[:, 1]})


@pytest.mark.parametrize(("frequency", "times"), CALENDARS.items(), ids=CALENDARS)
def test_a_timetable_is_found_and_goes_on_at_its_next_real_times(frequency, times):
    series = read_series(table(times[:-12].delete(20)))
    assert series.frequency == frequency == timetable_of(frequency).frequency
    assert np.flatnonzero(np.isnan(series.values[:, 0, 0])).tolist() == [20]
    assert list(extend(series.times, series.frequency, 12)) == list(times)
    assert list(read_series(table(times[-2:]), SeriesOptions(frequency=frequency)).times) == list(times[-2:])


def test_chance_gaps_and_even_steps_are_no_timetable():
    rng = np.random.default_rng(0)
    for frequency, steps in [("D", 30), ("D", 300), ("h", 100), ("h", 600), ("5min", 7000), ("7D", 60), ("MS", 60)]:
        times = pd.date_range("2024-01-01", periods=steps, freq=frequency)
        for share in (0.02, 0.1, 0.3, 0.6) * 5:
            assert find_timetable(times[rng.random(steps) > share]) is None
    assert find_timetable(HOURS.insert(5, HOURS[4] + pd.Timedelta(minutes=30))) is None


def test_a_plain_frequency_keeps_the_holes_and_a_named_timetable_leaves_out_other_rows():
    times = CALENDARS["B"]
    assert len(read_series(table(times), SeriesOptions(frequency="1D"))) == (times[-1] - times[0]).days + 1
    rows = table(times).set_index("time").asfreq("D").reset_index()
    assert read_series(rows, SeriesOptions(frequency="B")).warnings == ()
    rows.loc[3, "a"] = 50
    series = read_series(rows, SeriesOptions(frequency="B"))
    assert list(series.times) == list(times)
    assert "Left out 1 rows that are outside the timetable 'B', the first at 2024-01-06" in series.warnings[0]
    with pytest.raises(UserError, match="Most rows are outside the timetable"):
        read_series(table(HOURS), SeriesOptions(frequency="B"))


def test_a_model_that_was_trained_with_the_holes_as_missing_steps_keeps_them():
    stored = Schema.of(("a", "b"), ("value",), "1D")
    assert read_series(table(CALENDARS["B"]), stored=stored).frequency == "1D"


def test_rows_without_dates_are_dated_by_a_timetable():
    series = read_series(np.ones((30, 2)), SeriesOptions(start="2024-01-03", frequency="B"))
    assert list(series.times) == list(CALENDARS["B"][:30])


@pytest.mark.parametrize("text", ["7h Mon-Fri", "1h 09:00-25:00", "1D Mon-Fry", "monthly 1,30", "soon Mon"])
def test_a_wrong_timetable_is_refused(text):
    with pytest.raises(UserError, match="is not a frequency"):
        timetable_of(text)


def test_cycles_and_holidays_count_the_open_times():
    cycles = {name: [steps_in(days * DAY, name) for days in (1, 7)] for name in list(CALENDARS)[::4][:2]}
    assert cycles == {"B": [1, 5], "1h Mon-Fri 09:00-16:00": [8, 40]}
    assert steps_in(365.25 * DAY, "SMS") == 24
    calendar = full_calendar(CALENDARS["SMS"][:2], "SMS", DaysOff().with_holidays("DE", SeriesOptions()))
    assert calendar[:, HOLIDAY] == pytest.approx([1 / 14, 0])

"""Covariates at other steps and in other zones, against values worked out with pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from datamodules.covariates.align import Timeline, align
from datamodules.errors import UserError
from datamodules.settings import DataSettings
from datamodules.time.clock import extend


def aligned(times, own, values=None, kind="past", horizon=0, **flags):
    """The covariate `x`, which by default numbers its rows, at each time of a series."""
    series = pd.DataFrame({"time": times, "a": np.arange(len(times)) % 7 + 1.5})
    table = pd.DataFrame({"time": own, "x": np.arange(len(own), dtype=float) if values is None else values})
    found = DataSettings(series=series, covariates=table, **{kind: "x"}, **flags).load()[0]
    steps = extend(found.times, found.frequency, horizon)
    (covariate,) = found.covariates
    return align(covariate, Timeline.of(found, steps), found.nodes).at(steps := np.arange(len(steps)), steps)[:, 0]


def dates(start, periods, step, **zone):
    return pd.date_range(start, periods=periods, freq=step, **zone)


def test_a_days_value_is_past_once_the_day_has_ended_and_future_throughout_it():
    hours, days = dates("2024-01-01", 24 * 6, "1h"), dates("2024-01-01", 4, "1D")
    gap = [np.nan] * 24
    assert_array_equal(aligned(hours, days), gap + list(np.repeat([0, 1, 2, 3], 24)) + gap)
    assert_array_equal(aligned(hours, days, kind="future"), list(np.repeat([0, 1, 2, 3], 24)) + 2 * gap)
    assert_array_equal(aligned(hours, days, time_marks="start")[22:25], [np.nan, 0, 0])


@pytest.mark.parametrize("months", ["MS", "ME"])
def test_a_months_value_is_past_from_its_last_day(months):
    days = dates("2023-01-01", 150, "1D")
    month = days.month.to_numpy() - 1.0
    past = np.where(days.is_month_end, month, month - 1)
    assert_array_equal(aligned(days, dates("2023-01-01", 6, months)), np.where(past < 0, np.nan, past))
    assert_array_equal(aligned(days, dates("2023-01-01", 6, months), kind="future"), month)
    assert_array_equal(aligned(dates("2023-01-01", 6, "MS"), dates("2023-01-01", 6, months)), np.arange(6))


@pytest.mark.parametrize("kind", ["past", "future"])
@pytest.mark.parametrize(("step", "own"), [("1D", "1h"), ("MS", "1D")])
def test_a_day_or_a_month_takes_the_mean_of_its_own_rows(step, own, kind):
    values = pd.Series(np.random.default_rng(0).normal(size=240), dates("2024-01-01", 240, own))
    values.iloc[5:9] = np.nan
    means = values.resample(step).mean()
    assert_allclose(aligned(means.index, values.index, values.to_numpy(), kind), means, atol=1e-6)


@pytest.mark.parametrize(("step", "own"), [("1h", "15min"), ("7D", "1D")])
def test_an_hour_or_a_week_may_be_dated_by_its_end_so_no_later_row_is_past(step, own):
    times, rows = dates("2024-01-01", 9, step), dates("2024-01-01", 70, own)
    size = pd.Timedelta(step)
    ending = [np.flatnonzero((rows > time - size) & (rows <= time)).mean() for time in times]
    starting = [np.flatnonzero((rows >= time) & (rows < time + size)).mean() for time in times]
    assert_allclose(aligned(times, rows), ending)
    assert_allclose(aligned(times, rows, time_marks="start"), starting)
    assert_allclose(aligned(times, rows, kind="future"), starting)
    assert_allclose(aligned(times, rows, kind="future", time_marks="end"), ending)


@pytest.mark.parametrize("own", ["7min", "1h", "3h", "1D"])
@pytest.mark.parametrize("offset", ["0min", "53min"])
def test_a_past_value_is_never_from_a_later_row(own, offset):
    hours, rows = dates("2024-01-02", 60, "1h"), dates("2024-01-01", 900, own) + pd.Timedelta(offset)
    found = aligned(hours, rows)
    assert not np.isnan(found[2:]).any()
    assert not (found > rows.searchsorted(hours, "right") - 1).any()


def test_numeric_times_are_aligned_too():
    assert_allclose(aligned(np.arange(1, 6) * 0.3, np.arange(20) * 0.1), [2, 5, 8, 11, 14])
    assert_array_equal(aligned(np.arange(6), np.arange(0, 9, 3), kind="future", horizon=1), [0, 0, 0, 1, 1, 1, 2])


def test_times_in_another_zone_are_matched_as_instants_through_a_change_of_the_clocks():
    hours = dates("2024-11-02", 60, "1h", tz="America/Chicago")
    utc = hours.tz_convert("UTC")
    assert_array_equal(aligned(hours, utc), np.arange(60))
    assert_array_equal(aligned(hours.tz_localize(None), utc, timezone="America/Chicago"), np.arange(60))
    assert_array_equal(aligned(hours, utc.tz_localize(None), covariate_options={"timezone": "UTC"}), np.arange(60))
    assert_array_equal(aligned(hours, hours.tz_localize(None), timezone="America/Chicago"), np.arange(60))
    days = dates("2024-11-02", 2, "1D", tz="America/Chicago")
    assert_array_equal(aligned(days, utc), [11.5, 36])  # the second day has 25 hours
    assert_array_equal(aligned(hours[:49], dates("2024-11-02", 3, "1D"), kind="future"), [0] * 24 + [1] * 25)


def test_a_zone_on_one_side_alone_is_refused():
    hours = dates("2024-01-01", 30, "1h")
    with pytest.raises(UserError, match=r"'x' are in the zone UTC.*\n.*--data.timezone"):
        aligned(hours, hours.tz_localize("UTC"))


def test_a_list_of_events_or_of_changes_is_filled_as_the_user_says():
    days, listed = dates("2024-01-01", 8, "1D"), pd.to_datetime(["2024-01-02", "2024-01-04", "2024-01-07"])
    nan, values = np.nan, [5.0, 7.0, 9.0]
    assert_array_equal(aligned(days, listed, values, covariate_fill={"x": "zero"}), [0, 5, 0, 7, 0, 0, 9, 0])
    held = aligned(days, listed, values, "future", 1, covariate_fill={"x": "hold"})
    assert_array_equal(held, [nan, 5, 5, 7, 7, 7, 9, 9, 9])
    weeks = aligned(dates("2024-01-01", 3, "7D"), listed, values, "future", covariate_fill={"x": "zero"})
    assert_array_equal(weeks, [21, 0, 0])

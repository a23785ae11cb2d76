"""A later file of covariates is read as those of training were, however short it is."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.info import DataInfo

DAYS = pd.date_range("2024-01-01", periods=70, name="date")
FLOW = pd.DataFrame(np.random.default_rng(0).uniform(5, 9, (70, 2)).round(2), DAYS, ["a", "b"])
RAIN = pd.DataFrame({"rain": np.arange(70) % 9 / 2}, DAYS)
EARLY_MARCH = slice(61, 65)


def module(covariates, series=FLOW, **flags):
    return NetworkDataModule(series=series, covariates=covariates, history=3, horizon=2, **flags)


def later(fitted, covariates, **flags):
    """The one covariate, as a model reads it whose description has been through a checkpoint."""
    info = DataInfo.from_state(module(fitted).prepared.info.state())
    return module(covariates, **flags).load(trained=info)[0].covariates[0]


def saved(table, name, **how):
    table.to_csv(name, **how)
    return name


def pasted(text):
    words = shlex.split(re.search(r"--data.*?(?=[.;]( |$))", text)[0])
    pairs = zip(words[::2], words[1::2], strict=True)
    return {name.rpartition(".")[2]: {"true": True}.get(value, value) for name, value in pairs}


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("header", ["date", "day of the forecast"])
def test_the_order_of_dates_is_kept(pattern, header):
    tail = saved(RAIN[EARLY_MARCH].rename_axis(header), "next.csv", date_format=pattern)
    assert list(later(saved(RAIN, "rain.csv", date_format=pattern), tail).times) == list(DAYS[EARLY_MARCH])


def test_an_ambiguous_file_takes_the_order_of_the_series_or_of_the_file_before():
    short = saved(RAIN[EARLY_MARCH] + 1, "next.csv", date_format="%d/%m/%Y")
    first = module(short, saved(FLOW, "flow.csv", date_format="%d/%m/%Y"))
    second = module([saved(RAIN[:61], "rain.csv", date_format="%d/%m/%Y"), short])
    assert [data.load()[0].covariates[0].times[-1] for data in (first, second)] == [DAYS[64]] * 2


def test_files_with_the_same_columns_and_other_orders_settle_nothing():
    fitted = [saved(RAIN[:30], "a.csv", date_format="%d/%m/%Y"), saved(RAIN[30:], "b.csv", date_format="%m/%d/%Y")]
    assert list(later(fitted, fitted).times) == list(DAYS)
    with pytest.raises(UserError, match="ambiguous"):
        later(fitted, saved(RAIN[EARLY_MARCH], "next.csv", date_format="%d/%m/%Y"))


def test_the_order_of_issue_dates_is_kept():
    table = RAIN.assign(issued=(DAYS - pd.Timedelta("1D")).strftime("%d/%m/%Y 06:00"))
    assert later(table, table[EARLY_MARCH]).issued[0] == pd.Timestamp("2024-03-01 06:00")


def test_the_decimal_mark_is_kept():
    saved(RAIN, "rain.csv", sep=";", decimal=",")
    tail = saved(pd.DataFrame({"rain": ["1.200", "7", "7"]}, DAYS[-3:]), "next.csv", sep=";")
    assert later("rain.csv", tail).values[0] == 1200


def test_a_code_stays_a_code_and_a_value_a_value():
    coded, wide = RAIN.copy(), RAIN * 1000 - 2000
    coded.iloc[[5, 9]] = 9999
    assert np.isnan(later(coded, RAIN.assign(rain=9999.0)[-3:]).values).all()
    tail = pd.DataFrame({"rain": [3, -999, 4]}, DAYS[-3:])
    assert_array_equal(later(wide, tail).values[:, 0], [3, -999, 4])
    assert_array_equal(later(RAIN, tail).values[:, 0], [3, np.nan, 4])


def test_codes_are_found_in_any_layout_and_before_rows_are_added_up():
    rows = RAIN.assign(wind=3.0, node="a").reset_index().melt(["date", "node"])
    rows.loc[5, "value"] = -9999
    assert np.isnan(module(rows).load()[0].covariates[0].values[5, 0])
    twice = pd.concat([RAIN, RAIN[4:5] * 0 - 9999])
    assert module(twice, covariate_options={"duplicates": "mean"}).load()[0].covariates[0].values[4] == 2


def test_the_step_is_kept_and_another_is_refused_with_a_flag_for_each_meaning():
    assert later(RAIN, RAIN[-6::2]).frequency == "1D"
    hourly = pd.DataFrame({"rain": 0.5}, pd.date_range(DAYS[-3], periods=72, freq="h", name="date"))
    with pytest.raises(UserError, match="every 1h, and had one every 1D") as caught:
        later(RAIN, hourly)
    levels, totals = caught.value.fix.split("totals")
    assert later(RAIN, hourly, covariate_options=pasted(levels)).frequency == "1h"
    assert later(RAIN, hourly, covariate_options=pasted(totals)).values[:, 0].tolist() == [12] * 3


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+09:00"])
def test_times_without_a_zone_beside_a_series_with_one_need_a_flag(zone):
    hours = pd.date_range("2024-01-01", periods=70, freq="h", name="time")
    rain, flow = RAIN.set_axis(hours), FLOW.set_axis(hours.tz_localize(zone))
    with pytest.raises(UserError, match="no zone") as caught:
        module(rain, flow).load()
    starts = [
        module(rain, flow, covariate_options=pasted(answer)).load()[0].covariates[0].times[0].tz_convert(zone).hour
        for answer in caught.value.fix.split("if not")
    ]
    assert starts == [0, 9]

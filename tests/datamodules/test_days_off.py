import numpy as np
import pandas as pd
import pytest
import torch

from datamodules.errors import UserError
from datamodules.readers.options import SeriesOptions
from datamodules.splits.weekday_weekend import WeekdayWeekend
from datamodules.time.clock import HOLIDAY, WEEKEND, full_calendar
from datamodules.time.days_off import DaysOff
from models.forecaster import Forecaster
from shiftcast import load
from tests.support import data_module, tiny_series, write_files


class ForecastsItsCalendar(Forecaster):
    def forward(self, batch):
        marks = 10 * batch.query_calendar[..., HOLIDAY] + batch.query_calendar[..., WEEKEND]
        return marks[..., None, None] + torch.zeros_like(batch.history[:, -1:])


def days_off(name):
    return DaysOff().with_holidays(str(name), SeriesOptions())


def marked(column, times, frequency, days):
    return times[full_calendar(times, frequency, days)[:, column] == 1]


def test_a_region_adds_its_holidays_to_the_countrys():
    times = pd.date_range("2021-02-01", "2021-02-28")
    assert marked(HOLIDAY, times, "1D", days_off("US")).day.tolist() == [15]
    assert marked(HOLIDAY, times, "1D", days_off("us-il")).day.tolist() == [12, 15]  # Lincoln's Birthday


def test_a_country_has_the_holidays_of_most_of_its_regions():
    times = pd.date_range("2024-01-01", "2024-12-31")
    england = ["01-01", "03-29", "04-01", "05-06", "05-27", "08-26", "12-25", "12-26"]
    assert marked(HOLIDAY, times, "1D", days_off("GB")).strftime("%m-%d").tolist() == england
    assert "2024-04-01" not in marked(HOLIDAY, times, "1D", days_off("GB-SCT"))
    assert "2024-03-29" in marked(HOLIDAY, times, "1D", days_off("CH"))  # Good Friday


def test_codes_of_three_letters_and_swedens_sundays():
    times = pd.date_range("2024-07-01", "2024-07-31")
    assert "2024-07-30" in marked(HOLIDAY, times, "1D", days_off("MAR"))  # Throne Day
    assert marked(HOLIDAY, times, "1D", days_off("SWE")).empty


@pytest.mark.parametrize(
    ("settings", "start", "weekend"),
    [
        ({"holidays": "CN"}, "2024-02-01", [3, 10, 11]),  # Sunday the 4th was worked
        ({"holidays": "EG"}, "2024-02-01", [2, 3, 9, 10]),
        ({"holidays": "EG", "weekend": "Sat,Sun"}, "2024-02-01", [3, 4, 10, 11]),
        ({"holidays": "AE"}, "2021-12-23", [24, 25, 31, 1, 2]),  # it moved at the turn of the year
        ({"holidays": "HK"}, "2024-02-01", [3, 4, 10, 11]),
    ],
)
def test_the_weekend_is_the_places_own_for_the_models_and_the_split(settings, start, weekend):
    data = data_module(tiny_series(14 * 24, start=start), split=WeekdayWeekend(), history=2, **settings)
    times = data.prepared.series.times
    assert marked(WEEKEND, times, "1h", data.days_off).day.unique().tolist() == weekend
    assert times[data.prepared.plan.partition.targets["weekend"].steps].day.unique().tolist() == weekend


@pytest.mark.parametrize(
    ("place", "start", "year"),
    [("ES", "1999-01-01", 1999), ("LK", "2090-01-01", 2090), ("IN", "1999-01-01", 1999), ("a.csv", "2024-12-01", 2025)],
)
def test_years_whose_holidays_are_unknown_are_refused(tmp_path, place, start, year):
    (tmp_path / "a.csv").write_text("2024-01-01\n2024-12-25\n")
    with pytest.raises(UserError, match=f"lacks the holidays of .*{year}"):
        data_module(tiny_series(60, frequency="1D", start=start), holidays=place).load()
    data_module(tiny_series(60, frequency="1D", start="2008-01-01"), holidays="ES").load()  # its first year


def test_a_forecast_past_the_known_holidays_is_refused_but_for_a_checkpoint_that_learnt_so(shiftcast, tmp_path):
    flags = write_files(tmp_path, tiny_series(steps=120, frequency="1D", start="2024-09-03"))  # to 31 December
    (tmp_path / "days.csv").write_text("2024-01-01\n2024-12-25\n")
    flags += ["--data.holidays=days.csv", "--test_after_fit=false", "--refit=false", "--run_dir=run"]
    shiftcast("fit", f"--model={__name__}.ForecastsItsCalendar", *flags)
    assert "holidays of 2025" in shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt", status=2)
    saved = torch.load("run/checkpoints/best.ckpt")
    del saved["shiftcast"]["data"]["days_off"]["complete"], saved["shiftcast"]["data"]["days_off"]["local_weekend"]
    torch.save(saved, "released.ckpt")
    assert "keeps its calendar" in shiftcast("predict", "--ckpt_path=released.ckpt")


@pytest.mark.parametrize(("place", "holidays"), [("GB", [29]), ("EG", []), ("CN", [4, 5])])
def test_the_calendar_of_a_released_checkpoint_stays(place, holidays):
    stored = DaysOff((5, 6), place, None).with_holidays(place, SeriesOptions())
    times = pd.date_range("2024-03-28", "2024-04-07")
    assert marked(HOLIDAY, times, "1D", stored).day.tolist() == holidays
    assert marked(WEEKEND, times, "1D", stored).day.tolist() == [30, 31, 6, 7]


def test_days_off_follow_the_local_clock():
    times = pd.date_range("2023-12-22", "2023-12-29", freq="1h", tz="Pacific/Auckland")
    for column, days in ((HOLIDAY, [25, 26]), (WEEKEND, [23, 24])):
        assert marked(column, times, "1h", days_off("NZ")).day.tolist() == np.repeat(days, 24).tolist()


@pytest.mark.parametrize(
    ("frequency", "start", "shares"),
    [
        ("7D", "2023-12-23", [1 / 7, 1 / 7, 0]),
        ("MS", "2024-01-01", [2 / 31, 1 / 29, 0]),
        ("ME", "2024-01-31", [2 / 31, 1 / 29, 0]),
        ("3ME", "2024-03-31", [3 / 91, 2 / 91, 2 / 92]),
    ],
)
def test_a_long_step_has_the_share_of_its_days(frequency, start, shares):
    calendar = full_calendar(pd.date_range(start, periods=3, freq=frequency), frequency, days_off("US"))
    assert calendar[:, HOLIDAY] == pytest.approx(shares)
    assert not calendar[:, WEEKEND].any()


@pytest.mark.parametrize(
    "text",
    [
        "2024-12-25\n2024-01-06\n",
        "date\n20240106\n20241225",
        "name;day\nEpiphany;06.01.2024\nChristmas;25.12.2024\nNoël;25.12.2024\n",
        "date,is_holiday\n2024-01-05,0\n2024-01-06,1\n2024-12-25,1\n",
        "holiday,ds\na,2024-01-06 00:00:00\n\nb,2024-12-25 00:00:00\n",
    ],
)
def test_a_file_of_dates(tmp_path, text):
    (tmp_path / "days.csv").write_text(text)
    assert days_off("days.csv").dates == ("2024-01-06", "2024-12-25")


@pytest.mark.parametrize("text", ["Date,name\n45297,a\n45651,b\n", "```\ndate\n2024-01-06\n2024-12-25\n```\n"])
def test_dates_from_a_spreadsheet_or_a_code_block(tmp_path, text):
    (tmp_path / "days.csv").write_text(text)
    assert days_off("days.csv").dates == ("2024-01-06", "2024-12-25")


def test_a_column_for_each_year(tmp_path):
    (tmp_path / "days.csv").write_text(',2021,2022\nFair,"Monday, March 15",14 Mar 2022\nRegatta,-,8 July\n')
    assert days_off("days.csv").dates == ("2021-03-15", "2022-03-14", "2022-07-08")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date\n2024-01-06\n2024-02-30\n", r"3, column 'date': '2024-02-30' is not a date"),
        ("2024-13-41\n2024-01-06\n", "'2024-13-41' is not a date"),
        ("Christmas\nEaster\n", "No column holds dates"),
        ("from,to\n2024-01-06,2024-01-08\n", "Columns 1 and 2 each hold dates"),
        ("01/02/2024\n03/04/2024\n", "ambiguous"),
    ],
)
def test_a_faulty_file_of_dates(tmp_path, text, message):
    (tmp_path / "days.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        days_off("days.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"holidays": "XX"}, "no country 'XX'"),
        ({"holidays": "US-ZZ"}, "(?s)no region 'ZZ'.*'IL'"),
        ({"holidays": "gone.csv"}, "neither a file nor a country"),
        ({"weekend": "Fri,S"}, "'S' is no day"),
        ({"weekend": "none", "split": WeekdayWeekend()}, "has no days"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(UserError, match=message):
        data_module(**settings).load()


def test_an_undated_series_is_refused(shiftcast, tmp_path):
    (tmp_path / "plain.csv").write_text("a,b\n" + "1,2\n" * 50)
    assert "need dates" in shiftcast("inspect", "--data.series=plain.csv", "--data.holidays=NO", status=2)


def test_the_split_follows_the_weekend():
    data = data_module(split=WeekdayWeekend(), weekend=["Fri", "saturday"], history=2).prepared
    assert set(data.series.times[data.plan.partition.targets["weekend"].steps].day_name()) == {"Friday", "Saturday"}
    assert "Sunday" in data.series.times[data.plan.partition.train].day_name()


def test_a_checkpoint_keeps_its_days_off_past_the_end_of_the_series(shiftcast, tmp_path):
    flags = write_files(tmp_path, tiny_series(steps=120, frequency="1D", start="2024-01-04"))  # to Thursday 2 May
    (days := tmp_path / "days.csv").write_text("2024-02-01\n2024-05-05\n")
    flags += ["--data.holidays=days.csv", "--data.weekend=Friday,Saturday", "--data.horizon=4", "--run_dir=run"]
    shiftcast("fit", f"--model={__name__}.ForecastsItsCalendar", "--test_after_fit=false", *flags)

    def forecast(*flags):
        shiftcast("predict", "--ckpt_path=run/checkpoints/best.ckpt", "--output=out.csv", *flags)
        return pd.read_csv("out.csv").groupby("step").forecast.mean().tolist()

    days.unlink()
    assert forecast() == [1, 1, 10, 0]
    assert load("run").predict(pd.read_csv("series.csv")).groupby("step").forecast.mean().tolist() == [1, 1, 10, 0]
    assert forecast("--data.holidays=GB-ENG", "--data.weekend=[Sun]") == [0, 0, 1, 10]

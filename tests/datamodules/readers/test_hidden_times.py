"""Times and other columns that could pass for readings."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError


@pytest.mark.parametrize(("form", "step"), [("%Y", "YS"), ("%Y%m", "MS"), ("gdp_%Y", "5YS"), ("EST%Y", "YS")])
@pytest.mark.parametrize("order", [1, -1])
def test_years_and_months_across_under_any_name(read, same, wide, form, step, order):
    frame = wide[:6].set_axis(pd.date_range("1990", periods=6, freq=step))
    across = frame.set_axis(frame.index.strftime(form))[::order].T.rename_axis("Gemeente")
    same(read(across.to_csv()), frame)


def test_words_beside_years_are_channels(read, wide):
    frame = wide[:8].set_axis([f"{word}_{year}" for word in ("gdp", "pop") for year in range(2001, 2005)])
    series = read(frame.T.rename_axis("country").to_csv())
    assert series.channels == ("gdp", "pop")
    assert_array_equal(series.values[..., 1], frame[4:])


def test_rows_that_each_name_a_place_are_no_steps(read, settle, wide):
    text = wide[:4].set_axis(["spring", "summer", "autumn", "winter"]).T.rename_axis("country").to_csv()
    with pytest.raises(UserError, match="Each row is of another 'country'") as refusal:
        read(text)
    assert settle(text, refusal.value).values.shape == (3, 4, 1)


def test_unnamed_columns_may_be_the_hours(read, settle, wide):
    text = pd.DataFrame(wide.Ash.to_numpy().reshape(3, 24), wide.index[::24]).to_csv(header=False)
    with pytest.raises(UserError, match="24 columns of readings could be nodes, or the times") as refusal:
        read(text)
    assert len(settle(text, refusal.value).nodes) == 24


def test_unnamed_flags_between_readings(read, settle, wide):
    text = wide.assign(a=1, b=wide.Elm % 2, c=0)[["Ash", "a", "Elm", "b", "Oak", "c"]].to_csv(header=False)
    series = read(text)
    assert_array_equal(series.values[..., 0], wide)
    assert len(settle(text, series.warnings[0], "if not").nodes) == 6
    assert len(read(pd.concat([wide, wide], axis=1).mod(3).to_csv(header=False)).nodes) == 6


def test_year_month_and_day_with_a_clock(read, same, wide):
    times = wide.index
    parts = wide.assign(Year=times.year, Month=times.month, Day=times.day, Time=times.strftime("%H:%M"))
    same(read(parts.to_csv(index=False)), wide)


def test_month_and_day_without_a_year(read, settle, wide):
    text = wide.assign(Month=wide.index.month, Day=wide.index.day, Hour=wide.index.hour).to_csv(index=False)
    with pytest.raises(UserError, match="no year") as refusal:
        read(text)
    assert_array_equal(settle(text, refusal.value).values[..., 0], wide)


def test_a_longitude_needs_a_latitude(read, same, wide, long):
    same(read(wide.assign(lng=0).to_csv()), wide.assign(lng=0))
    assert read(long.assign(lng=long.flow[::-1].to_numpy())).channels == ("flow", "lng")


def test_unnamed_counter_is_no_node(read, settle, wide):
    text = wide.assign(clock=wide.index.hour + 1).to_csv(header=False, index=False)
    with pytest.raises(UserError, match="Column 4 counts up by one") as refusal:
        read(text)
    assert len(settle(text, refusal.value, "if not").nodes) == 4


def test_lines_around_the_rows_that_are_no_rows(read, same, wide):
    broad = wide.assign(Fir=wide.Ash % 7, Yew=wide.Elm % 9, Box=wide.Oak % 11)
    assert_array_equal(read("47.5,8.25,east\n" + broad.to_csv(header=False)).values[..., 0], broad)
    same(read(wide.to_csv() + "C,END OF REPORT,73\n"), wide)


def test_remark_after_a_row(read, same, wide):
    same(read(wide.to_csv()[:-1] + ",Provisional\n"), wide)
    with pytest.raises(UserError, match="6 fields"):  # here the word is the last column's, pushed on by a stray comma
        read(wide.assign(state="ok").to_csv().removesuffix("ok\n") + "5,ok\n")


def test_stars_are_missing(read, same, wide):
    holed = wide.mask(wide < 100)
    same(read(holed.to_csv(na_rep="***")), holed)


def test_header_that_lacks_a_name_is_not_shifted(read, wide):
    with pytest.raises(UserError, match="Column 4 has values and no name"):
        read("date,Ash,Elm\n" + wide.to_csv(header=False))


def test_flags_count_an_unnamed_table_by_its_columns(read, wide):
    assert_array_equal(read(wide.to_csv(header=False), ignore="2").values[..., 0], wide[["Elm", "Oak"]])
    text = wide.assign(all=wide.sum(axis=1)).to_csv(header=False)
    series = read(text)
    assert_array_equal(series.values[..., 0], wide)
    assert "Left out '5', which is the sum of the others." in series.notes
    assert len(read(text, keep="5").nodes) == 4


def test_99_is_a_code_only_where_it_is_far_and_frequent(read, same, wide):
    waves = wide.mod(7).mask(wide > 500)
    same(read(waves.fillna(99).to_csv()), waves, warnings=1)
    peaked = wide.mod(7).mask(wide == wide.max(), 99)
    same(read(peaked.to_csv()), peaked)


def test_years_across_with_their_months_down(read, settle, wide):
    text = wide[:12].set_axis(pd.RangeIndex(1, 13, name="month")).set_axis([2021, 2022, 2023], axis=1).to_csv()
    with pytest.raises(UserError, match="could be years") as refusal:
        read(text)
    assert settle(text, refusal.value).nodes == ("2021", "2022", "2023")


def test_dates_across_with_their_hours_down(read, wide):
    days = pd.DataFrame(
        wide.Ash.to_numpy().reshape(3, 24).T, pd.RangeIndex(1, 25, name="Hour Ending"), wide.index[::24]
    )
    with pytest.raises(UserError, match="'Hour Ending' seems to hold a part of the time"):
        read(days.to_csv() + "T,24 lines\n")


def test_long_table_whose_steps_have_an_unknown_name(read, settle, wide, long):
    text = pd.DataFrame({"tunti": long.index % 72, "teho": long.flow, "laji": long.station}).to_csv(index=False)
    with pytest.raises(UserError, match="Each 'tunti' has a row for each 'laji'") as refusal:
        read(text)
    assert_array_equal(settle(text, refusal.value).values[..., 0], wide)


def test_second_table_in_a_file(read, same, wide):
    text = f"{wide[:20].to_csv()}\n{wide[:2].assign(Fir=1).to_csv()}\n{wide.to_csv()}"
    with pytest.raises(UserError, match="several tables"):
        read(text)
    same(read(text, header_row=27), wide)


def test_a_mark_on_some_rows_is_ambiguous(read, long):
    (warning,) = read(long.assign(fog=pd.Series(1, long.index[::5]))).warnings
    assert "--data.keep fog" in warning

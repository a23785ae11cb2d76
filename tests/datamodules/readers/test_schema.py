"""What is decided once, how later tables are read by it, and the guesses that are not made."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError
from datamodules.readers.options import SeriesOptions
from datamodules.readers.series import read_series, read_series_file
from datamodules.schema import Schema


@pytest.fixture
def later(write):
    """Read a table by the schema of an earlier one."""

    def later(first, second, **options):
        first, second = (
            write(each, name) if isinstance(each, str) else each for each, name in ((first, "a"), (second, "b"))
        )
        stored = read_series_file(first, SeriesOptions(**options)).schema
        return read_series(second, SeriesOptions(**options), stored=stored)

    return later


def test_a_schema_is_plain_values(long):
    schema = read_series_file(long.assign(flow=long.flow.mask(long.index % 9 == 0, -1), lat=40)).schema
    assert Schema.from_state(schema.state()) == schema
    plain = json.loads(json.dumps(schema.state()))
    assert plain["layout"]["roles"] == {"time": "time", "station": "node", "flow": "reading", "lat": "attribute"}
    assert (plain["codes"], plain["grid"]["frequency"]) == ({"flow": [-1]}, "1h")


def test_codes_of_training_hold_in_any_layout(later, same, wide):
    speeds = wide / 8
    coded = speeds.mask(wide % 11 == 0, -1)
    coded.iloc[-1, 0] = -1
    rows = coded[-2:].rename_axis(columns="sensor").stack().rename("speed").reset_index()
    for table in (coded[-2:], rows):
        same(later(coded, table), coded[-2:].replace(-1, np.nan))


@pytest.mark.parametrize(("shift", "value"), [(-100, -1), (900, 999)])
def test_readings_of_training_are_no_codes_later(later, read, same, wide, shift, value):
    quiet = (wide[-20:] // 10).mask(wide[-20:] % 5 == 0, value)
    assert np.isnan(read(quiet).values).any()
    same(later(pd.concat([wide[:-20] + shift, quiet]), quiet), quiet)


def test_a_code_that_training_never_saw_is_still_no_reading(later, same, wide):
    same(later(wide, wide[-3:].mask(wide[-3:] % 2 == 0, -9999)), wide[-3:].mask(wide[-3:] % 2 == 0), warnings=1)


def test_the_order_of_dates_holds_until_a_flag_says_otherwise(later, read, write):
    first, early = "date,a\n30/01/2024,1\n31/01/2024,2\n", "date,a\n01/03/2024,1\n02/03/2024,2\n"
    with pytest.raises(UserError, match="ambiguous"):
        read(early)
    for table in (early, early.replace("date", "Tag"), "date,a\n2024-03-01,1\n2024-03-02,2\n"):
        assert list(later(first, table).times) == list(pd.date_range("2024-03-01", periods=2))
    with pytest.raises(UserError, match=r"(?s)'03/13/2024' is not a date when read day first.*day_first false"):
        later(first, other := "date,a\n03/13/2024,1\n")
    stored = read_series_file(write(first)).schema
    assert read_series(write(other), SeriesOptions(day_first=False), stored=stored).times[0].day == 13


def test_the_decimal_mark_holds_for_the_same_separator(later):
    first = "t;a\n0;1,5\n1;2\n"
    assert later(first, "t;a\n2;1.200\n").values.item() == 1200
    assert later(first, "t,a\n2,1.250\n").values.item() == 1.25
    with pytest.raises(UserError, match=r"'1\.5' does not fit the decimal comma"):
        later(first, "t;a\n2;1.5\n")


def test_columns_keep_their_roles_and_new_ones_are_nodes_only_in_a_wide_table(later, same, wide, long):
    rows = long.assign(rain=long.flow % 7, lanes=2).sort_values("time")
    series = later(rows, rows[-6:].assign(rain=0, lanes=range(6), wind=range(6)).iloc[:, ::-1])
    assert (series.channels, series.warnings) == (("flow", "rain"), ())
    grown = wide.assign(Fir=wide.Ash[::-1].to_numpy()).drop(columns="Elm")
    same(later(wide, grown), grown)


def test_a_total_stays_out_of_a_row_that_does_not_show_it(later, same, wide):
    same(later(wide.assign(GRID=wide.sum(axis=1)), wide[-1:].assign(GRID=5)), wide[-1:])


def test_numbers_in_the_first_row_are_what_they_were(later):
    ids, bare = "773,12,5\n" + "1.5,2.5,0.5\n" * 3, "249,15,172\n239,19,183\n232,11,240\n"
    assert later(ids, "773,12,5\n770,11,6\n").nodes == ("773", "12", "5")
    assert len(later(bare, "9000,9001,9002\n1,2,3\n")) == 2


def test_another_step_is_named(later, wide):
    with pytest.raises(UserError, match="2h apart, but the frequency should be 1h"):
        later(wide, wide[::2])


def test_weeks_of_a_log_start_where_they_did(later):
    log = pd.DataFrame({"time": pd.date_range("2024-01-01", "2024-02-25")})
    assert later(log, log[-12:], events=True, frequency="7D").values.ravel().tolist() == [5, 7]


def test_the_axes_of_an_array_hold(write, tmp_path):
    np.save(first := tmp_path / "a.npy", np.random.default_rng(0).random((3, 40)))
    stored = read_series_file(first, SeriesOptions(axes="node,time")).schema
    assert read_series(np.ones((3, 5)), stored=stored).values.shape == (5, 3, 1)
    assert read_series(np.ones((5, 3)), stored=stored).values.shape == (5, 3, 1)


@pytest.mark.parametrize("code", [9999, 999.9, -9999])
def test_nines_far_from_the_readings_are_missing_in_any_file(read, same, wide, tmp_path, code):
    coded = (wide / 8).mask(down := wide % 17 == 0, code)
    same(read(coded), (wide / 8).mask(down), warnings=1)
    np.save(path := tmp_path / "mapped.npy", coded.to_numpy(np.float32))
    assert_array_equal(np.isnan(read(path).values[..., 0]), down)


def test_nines_among_large_readings_are_readings(read, same, wide):
    same(read(wide.mask(wide % 17 == 0, 999)), wide.mask(wide % 17 == 0, 999))


@pytest.mark.parametrize(
    ("end", "steps"), [("10:00", 10), ("10:00:40", 10), ("10:05", 10), ("10:45", 10), ("11:00", 11)]
)
def test_the_unfinished_last_step_of_a_log_is_left_out(read, end, steps):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.random.default_rng(0).uniform(0, 12, 3000), "h")
    times = times[times < f"2024-01-01 {end}"].round("s")
    series = read(pd.DataFrame({"time": times}), events=True, frequency="1h")
    assert series.values.ravel().tolist() == np.bincount(times.hour)[:steps].tolist()


def test_a_log_that_is_silent_every_night_has_whole_days(read):
    times = pd.date_range("2024-01-01", "2024-01-09 23:00", freq="7min")
    times = times[(times.hour >= 8) & (times.hour < 17)]
    assert read(pd.DataFrame({"time": times}), events=True, frequency="1D").values.sum() == len(times)
    days = pd.DataFrame({"date": pd.date_range("2023-11-01", "2024-02-29").repeat(50)})
    assert read(days, events=True, frequency="MS").values.ravel().tolist() == [1500, 1550, 1550, 1450]


@pytest.mark.parametrize(("rows", "wrong", "frequency"), [(500, 10, "1h"), (20_000, 300, "1h"), (400, 30, "B")])
def test_last_rows_a_year_from_the_rest_are_refused(read, settle, rows, wrong, frequency):
    times = pd.date_range("2021-01-04", periods=rows, freq=frequency)
    frame = pd.DataFrame({"a": np.arange(rows) % 7}, times[:-wrong].append(times[-wrong:] + pd.Timedelta(days=364)))
    with pytest.raises(UserError, match="mistyped") as caught:
        read(frame)
    assert np.isfinite(settle(frame, caught.value).values).sum() == rows


def test_compact_dates_are_times_in_any_language_and_never_readings(read):
    days = pd.date_range("2022-03-25", periods=10).repeat(2)
    entered = (days + pd.offsets.Week(weekday=0)).strftime("%Y%m%d")
    frame = pd.DataFrame({"kirjattu": entered, "päivä": days.strftime("%Y%m%d"), "asema": list("ab") * 10})
    series = read(frame.assign(matkat=range(20)).to_csv(index=False))
    assert (list(series.times), series.channels) == (list(days[::2]), ("matkat",))


def test_unix_times_need_no_name_and_large_readings_are_none(read, wide):
    stamps = wide.index.as_unit("s").asi8
    series = read(wide.assign(t=stamps).to_csv(index=False, header=False))
    assert (list(series.times), series.values.shape) == (list(wide.index.tz_localize("UTC")), (72, 3, 1))
    assert read(wide.assign(Fir=stamps + wide.Ash.cumsum())).nodes == (*wide, "Fir")


def test_a_later_file_may_give_another_zone(later, wide):
    first, second = (f"# utc_offset: {hours}\n{wide.to_csv()}" for hours in (1, 2))
    assert later(first, second, timezone="UTC").times[0].hour == 22
    assert later(first, wide.to_csv(), timezone="UTC").times[0].hour == 23


@pytest.mark.parametrize("header", [False, True])
def test_unnamed_year_month_and_day_are_the_time(read, tmp_path, header):
    days = pd.date_range("2011-12-20", periods=30)
    frame = pd.DataFrame({"site": "0765", "vuosi": days.year, "kk": days.month, "pv": days.day, "q": np.arange(30) / 2})
    series = read(frame.to_csv(index=False, header=header, sep=" "), node_column="1" if header else None)
    assert (series.nodes, list(series.times), series.values.ravel().tolist()) == (("0765",), list(days), list(frame.q))
    (folder := tmp_path / "gauges").mkdir()
    for site in "12":
        frame.assign(site=site).to_csv(folder / f"{site}.txt", index=False, header=header)
    assert read(folder, time_column="2,3,4", node_column="1").values.shape == (30, 2, 1)


@pytest.mark.parametrize(
    ("name", "year", "parts", "first", "frequency"),
    [
        ("weekofyear", 2016, 52, "2016-01-03", "7D"),
        ("week", 2015, 53, "2014-12-29", "7D"),  # only ISO's 2015 has 53 weeks
        ("doy", 2016, 366, "2016-01-01", "1D"),
    ],
)
def test_a_year_with_its_week_or_day(read, name, year, parts, first, frequency):
    frame = pd.DataFrame({"city": "north", "year": year, name: range(1, parts + 1), "cases": np.arange(parts) % 9})
    for series in (read(frame), read(frame.rename(columns={name: "x"}), time_column="year,x")):
        assert list(series.times) == list(pd.date_range(first, periods=parts, freq=frequency))


def test_a_table_of_metadata_above_the_header(read, same, wide):
    above = "Source,Site,Latitude,Time Zone,Units\nXYZ,12,35.1,-6,cars\n"
    text = above + wide.to_csv().replace("\n", ",\n")
    same(read(text), wide)
    same(read(text, timezone="Europe/Paris"), wide.tz_localize("-06:00").tz_convert("Europe/Paris"))


@pytest.mark.parametrize(
    "above", ["a,b,c,d,utc_offset_seconds\n1,2,3,4,3600\n\n", "# Time zone: UTC+1\n", "tz,Africa/Lagos\n\n"]
)
def test_the_zone_above_the_header(read, same, wide, above):
    same(read(above + wide.to_csv(), timezone="UTC"), wide.tz_localize("+01:00").tz_convert("UTC"))


def test_readings_that_are_marked_as_not_valid_are_missing(read, later, same, wide, long):
    valid = wide % 5 > 0
    hours = {f"H{h + 1:02}": wide.Ash[h::24].to_numpy() for h in range(24)}
    marks = {f"V{h + 1:02}": np.where(valid.Ash[h::24], "V", "N") for h in range(24)}
    across = pd.DataFrame({"site": "Ash", "date": wide.index[::24], **hours, **marks})
    same(read(across), wide.where(valid)[["Ash"]])
    rows = long.assign(status=np.where(long.flow % 5 > 0, "valid", "invalid"))
    same(read(rows), wide.where(valid))
    same(later(rows.assign(status="valid"), rows), wide.where(valid))
    same(read(rows, ignore="status"), wide)
    same(read(wide.assign(Elm_valid=valid.Elm)), wide.assign(Elm=wide.Elm.where(valid.Elm)))
    same(read(long.assign(estimated=np.where(long.flow % 5, "N", "Y"))), wide)


def by_hour(wide, name):
    return wide[["Ash"]].assign(date=wide.index.date, **{name: wide.index.hour})


TIES = {
    "two times": lambda wide: wide.assign(b=wide.index[::-1]).rename_axis("a b").reset_index(),
    "two ids": lambda wide: "t,my x,y's,v\n0,a,p,1\n0,b,q,2\n1,a,q,3\n1,b,p,5\n",
    "hours or nodes": lambda wide: by_hour(wide, "# $h").reset_index(drop=True),
    "a rising column": lambda wide: "-x,y\n0,5\n2,1\n4,7\n6,2\n",
    "order of dates": lambda wide: "date,a\n01/02/2024,1\n02/02/2024,2\n",
    "decimal mark": lambda wide: "t;a\n0;1.200\n1;7\n",
    "spreadsheet days": lambda wide: "time,a\n45292,1\n45293,2\n",
    "first row": lambda wide: "1,2,3,4\n5,1,4,2\n3,3,1,6\n",
    "axes": lambda wide: np.random.default_rng(0).random((20, 15, 14)),
}


@pytest.mark.parametrize("tie", TIES)
def test_a_tie_is_refused_with_a_flag_for_each_reading(read, pasted, wide, tie):
    table = TIES[tie](wide)
    with pytest.raises(UserError) as caught:
        read(table)
    found = [read(table, **flags) for flags in pasted(caught.value.fix)]
    assert len({(str(list(each.times)), each.nodes, each.values.tobytes()) for each in found}) == len(found) == 2


@pytest.mark.parametrize("name", ["# Detectors", "it's", "$HOME `x`", "-a b", "a: b", "[m/s]", "- x", "a, b", "*"])
def test_a_suggested_flag_with_any_name_can_be_pasted(read, pasted, same, wide, name):
    frame = wide.assign(**{name: 312})
    keep, ignore = pasted(*read(frame).warnings)
    same(read(frame, **keep), frame)
    same(read(frame, **ignore), wide)


SPARE = {
    "RECORD": lambda wide: np.arange(72) + 1394673.0,
    "Stamp in years": lambda wide: (2024 + (wide.index.day_of_year - 1 + wide.index.hour / 24) / 366).round(4),
    "State of value": lambda wide: np.where(np.arange(72) == 5, 255, 40),
}


@pytest.mark.parametrize("name", SPARE)
def test_counters_of_time_and_states_are_no_nodes(read, same, wide, name):
    same(read(wide.assign(**{name: SPARE[name](wide)}).to_csv()), wide)


def test_a_constant_before_the_time_is_an_id(read, same, wide):
    same(read(wide.reset_index().assign(STN=831)[["STN", "time", *wide]]), wide, warnings=1)


def test_each_node_may_have_its_own_code(read, same, wide):
    down = wide % 7 == 0
    same(read(wide.mask(down, pd.Series([-1, -9.99, -9999], wide.columns), axis=1)), wide.mask(down), warnings=3)


def test_a_code_holds_only_where_it_stands_apart(read, later, settle, same, wide):
    frame = wide.assign(Ash=(wide.Ash % 7).mask(wide.Ash > 500), Elm=90 + np.arange(72) % 20, Oak=wide.Oak + 200)
    frame.loc[frame.index[-5:], "Oak"] = np.nan
    coded = frame.fillna(99)
    same(series := read(coded), frame, warnings=1)
    same(settle(coded, series.warnings[0]), frame)
    same(later(coded, coded[-3:].rename(columns=str.upper)), frame[-3:].rename(columns=str.upper))


def test_the_offset_in_a_header(read, same, wide):
    table = wide.rename_axis("Date Time, GMT-04:00")
    same(read(table, timezone="UTC"), wide.tz_localize("-04:00").tz_convert("UTC"))

"""Times across, ids of several columns, filters, logs of events, and cells that leave things to be understood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError
from datamodules.readers.series import read_series
from datamodules.schema import Schema


def by_day(wide, name):
    """A row for each node and day."""
    frame = wide.rename_axis(columns="site").stack().rename("n").reset_index()
    frame = frame.assign(date=frame.time.dt.date, hour=frame.time.dt.hour).pivot(index=["site", "date"], columns="hour")
    return frame.n.rename(columns=name).reset_index()


HOURS = {
    "clock": "{}:00".format,
    "seconds": "{:02}:00:00".format,
    "am and pm": lambda hour: f"{(hour - 1) % 12 + 1} {'AP'[hour > 11]}M",
    "intervals": lambda hour: f"{hour:02}:00 - {(hour + 1) % 24:02}:00",
    "intervals ending in am or pm": lambda h: f"{(h - 1) % 12 + 1}:00-{h % 12 + 1}:00{'AP'[10 < h < 23]}M",
    "the same in an API": lambda h: f"_{(h - 1) % 12 + 1}_00_{h % 12 + 1}_00{'ap'[10 < h < 23]}m",
    "spans": lambda hour: f"{hour}-{hour + 1} Uhr",
    "numbers": str,
    "from one": lambda hour: f"H{hour + 1:02}",
    "words": "hour_{}".format,
    "military": "{:02}00".format,
    "as R writes them": "X{}.00".format,
    "with h": "{:02}h".format,
}


@pytest.mark.parametrize("spelling", HOURS)
def test_times_of_day_across(read, same, wide, spelling):
    frame = by_day(wide, HOURS[spelling])
    frame.insert(0, "ID", frame.index + 1)
    same(read(frame.assign(Total=frame.iloc[:, 3:].sum(axis=1)).to_csv(index=False)), wide)


@pytest.mark.parametrize("name", [lambda h: f"HE{h + 1}", lambda h: f"{h + 1}:00", lambda h: f"{(h + 1) % 24:02}:00"])
def test_hours_that_end_keep_their_names(read, same, wide, name):
    same(read(by_day(wide, name).to_csv(index=False)), wide.shift(freq="h"))


def test_flags_and_channels_beside_each_hour(read, wide):
    frame = by_day(wide, "flow {}:00".format)
    extra = {f"speed {h}:00": frame[f"flow {h}:00"] / 2 for h in range(24)} | {f"flag {h}:00": "V" for h in range(24)}
    series = read(frame.assign(**extra))
    assert (series.channels, series.warnings) == (("flow", "speed"), ())
    assert_array_equal(series.values, np.stack([wide, wide / 2], axis=2))


def test_numbered_columns_of_one_site_are_ambiguous(read, settle, wide):
    frame = by_day(wide, str).query("site == 'Ash'").drop(columns="site")
    with pytest.raises(UserError, match="times or nodes") as caught:
        read(frame)
    assert_array_equal(settle(frame, caught.value).values.ravel(), wide.Ash)
    nodes = settle(frame, caught.value, "if not")
    assert (nodes.values.shape, nodes.warnings) == ((3, 24, 1), ())
    assert read(frame.rename(columns=lambda name: f"sensor_{name}" if name != "date" else name)).warnings == ()


def test_a_models_numbered_nodes_are_not_the_numbered_hours(same, wide):
    wide.columns = ["1", "2", "3"]
    same(read_series(by_day(wide, str), stored=Schema.of(tuple(wide), ("value",), "1h")), wide)


def test_months_and_days_across(read):
    months = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n"
    series = read(months + "".join(f"{2020 + y},{','.join(str(12 * y + m) for m in range(12))}\n" for y in (0, 1)))
    assert (series.frequency, series.values.ravel().tolist()) == ("MS", list(range(24)))
    days = pd.DataFrame(np.arange(62).reshape(2, 31), columns=[f"day{d}" for d in range(1, 32)])
    series = read(days.assign(year=2023, month=[2, 3], station="a"))
    assert (series.times[-1], series.values.ravel().tolist()) == (
        pd.Timestamp("2023-03-31"),
        [*range(28), *range(31, 62)],
    )


def test_ids_of_several_columns(read, settle, same, wide, long):
    parts = long.station.map({"Ash": "7/N", "Elm": "7/S", "Oak": "9/N"}).str.split("/", expand=True)
    frame, expected = long.assign(station=parts[0], direction=parts[1]), wide.set_axis(["7/N", "7/S", "9/N"], axis=1)
    same(read(frame), expected)
    same(read(frame, node_column="station", duplicates="sum"), pd.DataFrame({"7": wide.Ash + wide.Elm, "9": wide.Oak}))
    with pytest.raises(UserError) as caught:
        read(frame, node_column="station")
    same(settle(frame, caught.value, "different nodes"), expected)
    same(settle(frame, read(frame, duplicates="sum").warnings[0], "if not"), expected)
    unnamed = frame.rename(columns={"direction": "Art"})
    (warning,) = read(unnamed).warnings
    assert settle(unnamed, warning, "if not").channels == ("N", "S")


def test_dates_across_with_a_blank_part(read):
    text = "Province,Country,Lat,1/22/20,1/23/20\nEast,B,1.5,1,2\n,A,2.5,3,4\nWest,B,3.5,5,6\n,C,4.5,7,9\n"
    assert (read(text).nodes, read(text).values[1].ravel().tolist()) == (("East/B", "A", "West/B", "C"), [2, 4, 6, 9])
    assert read(text, node_column="Country", duplicates="sum").values[0].ravel().tolist() == [6, 3, 7]
    with pytest.raises(UserError, match=r"line 4: .*in line 2"):
        read(text, node_column="Country")


def test_filters(read, same, wide, long):
    frame = pd.concat([long.assign(sex="T", unit="NR"), long.assign(sex="F", unit="NR", flow=1)])
    for where in ("sex=T", "sex!=F,unit=nr", ["sex=T", "station=Ash|Elm|Oak"]):
        same(read(frame, where=where), wide)
    with pytest.raises(UserError, match=r"(?s)No row has 'M'.*'T', 'F'"):
        read(frame, where="sex=M")


def test_flagged_numbers_and_packed_columns(read):
    text = "sex,geo\\time\t2023W02 \t2023W01 \t2023W99 \nT,AT\t12.5 p\t: \t1\nT,BE\t7 be\t: c\t1\nF,AT\t3 \t4* \t1\n"
    series = read(text, where="sex=T", ignore="2023W99")
    assert (series.nodes, series.warnings, len(read(text).warnings)) == (("AT", "BE"), (), 1)
    assert_array_equal(series.values[..., 0], [[np.nan, np.nan], [12.5, 7]])
    with pytest.raises(UserError, match="not a number"):
        read("t,a\n0,1\n1,5k\n")


def test_log_of_events(read, settle, same):
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2024-01-13") + pd.to_timedelta(rng.integers(0, 10 * 3600, 90), "s")
    docks = {f"{end}_station": rng.choice(list("abcdef"), 90) for end in ("start", "end")}
    trips = pd.DataFrame({"began": start, "ended": start + pd.to_timedelta(rng.integers(60, 900, 90), "s"), **docks})
    trips["fare"] = rng.integers(1, 9, 90)
    for flags in ({}, {"duplicates": "sum"}):
        with pytest.raises(UserError, match="log of events") as caught:
            read(trips, **flags)
    same(settle(trips, caught.value), pd.crosstab(start.floor("h"), trips.start_station.to_numpy()))
    same(read(trips.iloc[:, ::-1], events=True, frequency="1h"), pd.crosstab(start.floor("h"), docks["start_station"]))
    fares = pd.crosstab(start.floor("h"), trips.start_station.to_numpy(), trips.fare.to_numpy(), aggfunc="sum")
    same(settle(trips, caught.value, values="fare"), fares.fillna(0))
    quiet = read("time\n2024-01-13 10:05\n2024-01-13 10:05\n2024-01-13 13:59\n", events=True, frequency="1h")
    assert (quiet.channels, quiet.values.ravel().tolist()) == (("count",), [2, 0, 0, 1])


def test_rows_that_omit_empty_last_cells(read, settle, same, wide):
    frame = wide.assign(Fir=np.nan)
    header, first, rest = frame.to_csv().split("\n", 2)
    same(read("\n".join([header, first, rest.replace(",\n", "\n")])), frame)
    for frame in (wide.assign(Fir=np.nan), wide.assign(Oak=wide.Oak.where(wide.Oak > 700))):
        text = frame.to_csv().replace(",\n", "\n")
        same(series := read(text), frame, warnings=1)
        same(settle(text, series.warnings[0]), frame)
        with pytest.raises(UserError, match="fields"):
            read(text, short_rows=False)


@pytest.mark.parametrize("column", ["station", "time"])
def test_blank_means_as_above(read, same, wide, long, column):
    frame = long.sort_values(column, kind="stable")
    frame[column] = frame[column].mask(frame[column].duplicated())
    same(read(frame.to_csv(index=False)), wide)


def test_repeating_a_cell_counts_as_expansion(read):
    with pytest.raises(UserError, match="max_expansion"):
        read(f"node,t,v\n{'x' * 100_000},0,1\n" + "".join(f",{t},1\n" for t in range(1, 2000)))


ZONE = "America/Chicago"


@pytest.mark.parametrize("day", ["2019-03-09", "2019-11-02"])
@pytest.mark.parametrize("form", ["plain", "marked", "flag column", "counted", "across", "periods"])
def test_hour_ending_through_clock_changes(read, same, day, form):
    starts = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta("3D"), freq="h", tz=ZONE, inclusive="left")
    frame = pd.DataFrame({"date": starts.date, "HE": starts.hour + 1, "load": np.arange(len(starts))})
    again, counted = frame.duplicated(["date", "HE"]), frame.groupby("date").cumcount() + 1
    stamps = frame.date.astype(str) + frame.HE.map(" {:02}:00".format)
    table = {
        "plain": pd.DataFrame({"Hour Ending": stamps, "load": frame.load}),
        "marked": pd.DataFrame({"time": stamps + np.where(again, " DST", ""), "load": frame.load}).sample(
            frac=1, random_state=0
        ),
        "flag column": frame.assign(DSTFlag=np.where(again, "Y", "N")).sample(frac=1, random_state=0),
        "counted": frame.assign(HE=counted),
        "across": frame.assign(HE=counted)
        .pivot(index="date", columns="HE", values="load")
        .add_prefix("HE")
        .reset_index(),
        "periods": frame.assign(HE=counted).rename(columns={"HE": "Settlement Period"}),
    }[form]
    series = read(table.to_csv(index=False), timezone=ZONE)
    times = starts if form == "periods" else starts + pd.Timedelta("1h")
    same(series, pd.DataFrame({series.nodes[0]: frame.load.to_numpy()}, times))
    if "-11-" in day:
        with pytest.raises(UserError, match=r"--data\.timezone"):
            read(table.to_csv(index=False))


@pytest.mark.parametrize("day", ["2019-03-30", "2019-10-26"])
def test_intervals_in_the_zone_that_their_header_names(read, same, day):
    times = pd.date_range(day, periods=60, freq="h", tz="Europe/Berlin")
    rows = [f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta('1h'):%d.%m.%Y %H:%M},{i}\n" for i, t in enumerate(times)]
    rows.insert(26, "31.03.2019 02:00 - 31.03.2019 03:00,\n" * ("-03-" in day))
    same(read("MTU (CET/CEST),a\n" + "".join(rows)), pd.DataFrame({"a": range(60)}, times))


TIMES = {
    "ISO interval": lambda t: {"period": f"{t:%Y-%m-%dT%H:%M}/{t + pd.Timedelta('1h'):%Y-%m-%dT%H:%M}"},
    "interval in a day": lambda t: {"when": f"{t:%Y-%m-%d %H:%M}-{t + pd.Timedelta('1h'):%H:%M}"},
    "date and interval": lambda t: {"date": t.date(), "slot": f"{t:%H:%M}-{t + pd.Timedelta('1h'):%H:%M}"},
    "start and end": lambda t: {"end": t + pd.Timedelta("1h"), "start": t},
    "hours alone": lambda t: {"period": f"{t:%Y-%m-%dT%H}"},
    "packed": lambda t: {"MESS_DATUM": f"{t:%Y%m%d%H}"},
    "military": lambda t: {"date": t.date(), "time": f"{t:%H%M}"},
    "parts in Spanish": lambda t: {"ANO": t.year, "MES": t.month, "DIA": t.day, "HORA": t.hour},
    "month by name": lambda t: {"Year": t.year, "Month": f"{t:%B}", "Day": t.day, "Time": t.hour},
    "midnight and hour": lambda t: {"date": f"{t:%m/%d/%Y} 12:00:00 AM", "hour": t.hour},
}


@pytest.mark.parametrize("form", TIMES)
def test_more_ways_to_write_times(read, same, wide, form):
    times = pd.DataFrame(map(TIMES[form], wide.index), wide.index)
    same(read(pd.concat([times, wide], axis=1).to_csv(index=False)), wide)


def test_midnight_that_closes_its_day(read, same, wide):
    frame = wide.assign(date=wide.index.date, clock=(wide.index + pd.Timedelta("1h")).strftime("%H:%M"))
    same(read(frame.to_csv(index=False)), wide.shift(freq="h"))


def test_dates_that_run_past_midnight(read, settle, same, wide):
    late = wide.shift(6, freq="h")
    rows = late.assign(date=wide.index.date, hour=late.index.strftime("%H:00-%H:59")).to_csv(index=False)
    for text in (rows, by_day(wide, lambda hour: f"{(hour + 6) % 24}:00").to_csv(index=False)):
        same(series := read(text), late, warnings=1)
        same(settle(text, series.warnings[0]), late)
        assert settle(text, series.warnings[0], "if not").times[0] == wide.index[0]


def test_column_of_zones_tells_the_repeated_hour(read, same):
    times = pd.date_range("2017-11-05", periods=8, freq="30min", tz="America/New_York")
    frame = pd.DataFrame({"time": times.strftime("%Y-%m-%d %H:%M"), "Time Zone": times.strftime("%Z"), "a": range(8)})
    same(read(frame), pd.DataFrame({"a": range(8)}, times))


def test_unbroken_days_suggest_their_order(read, settle, same, wide):
    wide = wide.shift(-9, freq="D")
    text = wide.to_csv(date_format="%d/%m/%Y %H:%M")
    same(series := read(text), wide, warnings=1)
    same(settle(text, series.warnings[0]), wide)

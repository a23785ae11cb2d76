"""Text tables as people save them."""

import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError

CLEAN = "time,007,b\n2024-01-13 00:00,1.5,1200\n2024-01-13 00:05,,4\n2024-01-13 00:15,-5.25,6\n"
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
VALUES = [[1.5, 1200], [np.nan, 4], [np.nan, np.nan], [-5.25, 6]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("speed.csv", text)
        archive.writestr("__MACOSX/._speed.csv", "x")
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "pipes": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200,0"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-5.25", '"-5,25"'),
    "typeset minus and wide digits": CLEAN.replace("-5", "\u22125").replace("1200", "\uff11\uff1200"),
    "negatives in brackets": CLEAN.replace("-5.25", "(5.25)"),
    "trailing minus": EUROPEAN.replace("-5,25", "5,25-"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Speeds, in mph, for January, 2024\n\n" + CLEAN,
    "padded title": "Speeds,,\nExported:,2024-02-01,\n,,\n" + CLEAN,
    "details": "Station,North\nExported,2024-02-01\nUnit,mph\nRows,3\nBy,export\n\n" + CLEAN,
    "long preamble": "# one, two, three\n" * 300 + CLEAN,
    "comment inside": CLEAN.replace("\n2024-01-13 00:05", "\n# recalibrated\n2024-01-13 00:05"),
    "commented header": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "units": f"{HEADER}\n,mph,mph\n{BODY}",
    "groups": ",North,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "totals and source": CLEAN + "Total,-3.75,1210\n\nSource: the city\n",
    "spaces and case": CLEAN.replace(",", " , ").replace("time", " TIME"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "unnamed times": CLEAN.removeprefix("time"),
    "row names of R": CLEAN.removeprefix("time,"),
    "row numbers": "\n".join(f"{number},{row}" for number, row in zip(["", 0, 1, 2], CLEAN.split("\n"), strict=False)),
    "column of remarks": CLEAN.replace("\n", ",ok\n"),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "joined to itself": CLEAN + CLEAN,
    "markers": CLEAN.replace(",,", ",#N/A,"),
    "date and clock apart": CLEAN.replace("time", "Date,Time").replace(" ", ","),
    "dates across": "id,2024-01-13 00:00,2024-01-13 00:05,2024-01-13 00:15\n007,1.5,,-5.25\nb,1200,4,6\n",
    "long": "Sensor ID,value,time\n007,1.5,2024-01-13 00:00\nb,1200,2024-01-13 00:00\nB ,4,2024-01-13 00:05\n"
    "b,6,2024-01-13 00:15\n007,-5.25,2024-01-13 00:15\n",
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_result(read, form):
    series = read(SAME[form])
    assert (series.nodes, series.channels, series.frequency) == (("007", "b"), ("value",), "5min")
    assert list(series.times) == list(pd.date_range("2024-01-13", periods=4, freq="5min"))
    assert_array_equal(series.values[..., 0], np.float32(VALUES))


REFUSED = {
    "text": (CLEAN.replace(",4", ",about 4"), "line 3, column 'b'", "not a number"),
    "text in the first row": (CLEAN.replace("1.5", "oops"), "line 2, column '007'", "not a number"),
    "text after blank lines": (CLEAN.replace("\n", "\n\n").replace(",4", ",#REF!"), "line 5, column 'b'", "#REF!"),
    "units in the cells": ("t,a,b\n0,1,2 mph\n1,3,4 mph\n", "line 2, column 'b'", "not a number"),
    "time of day as a number": (
        "date,time,a\n" + "".join(f"2024-01-0{d},{t},1\n" for d in (1, 2) for t in (0, 1200)),
        "header",
        "part of the time",
    ),
    "infinity": (CLEAN.replace(",4", ",-inf"), "line 3, column 'b'", "infinite"),
    "beyond float32": (CLEAN.replace(",4", ",1e60"), "line 3, column 'b'", "too large"),
    "two decimal marks": (EUROPEAN.replace(";4", ";4.5"), "line 3, column 'b'", "decimal comma"),
    "ambiguous mark": ("t;a\n0;1.200\n1;7\n", "line 2, column 'a'", "--data.decimal"),
    "truncated": (CLEAN[:-5], "line 4", "truncated"),
    "truncated in the time": (CLEAN[:-18], "line 4", "truncated"),
    "open quote": (CLEAN + '2024-01-13 00:20,1,"2', "line 5", "never closed"),
    "short row": (CLEAN.replace(",,", ","), "line 3", "2 fields"),
    "long row": (CLEAN.replace("1200", "1,200"), "line 2", "4 fields"),
    "header alone": (HEADER, "line 1", "no rows"),
    "first date broken": (CLEAN.replace("2024-01-13 00:00", "soon"), "line 2, column 'time'", "not a date"),
    "last date broken": (CLEAN.replace("13 00:15", "43 00:15"), "line 4, column 'time'", "not a date"),
    "blank time": (CLEAN.replace("2024-01-13 00:05", ""), "line 3, column 'time'", "blank"),
    "conflict": (CLEAN + "2024-01-13 00:00,2,1200\n", "line 5", "--data.duplicates"),
    "one name twice": (CLEAN.replace("007", "b"), "header", "both named"),
    "nameless column": (CLEAN.replace("007", ""), "header", "no name"),
    "two header rows": ("x,p,p,q,q\ny,a,b,a,b\n2024-01-01,1,2,3,4\n2024-01-02,1,2,3,4\n", "lines 1 to 2", "header_row"),
    "web page": ("<!DOCTYPE html>\n<p>Not found</p>", "line 1", "HTML"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_each_fault_gets_file_place_and_fix(read, fault):
    content, place, words = REFUSED[fault]
    with pytest.raises(UserError, match=words) as caught:
        read(content)
    assert caught.value.file.endswith("table.csv")
    assert caught.value.place == place
    assert caught.value.fix


@pytest.mark.parametrize("content", ["", "\n \n", ",,\n,,\n", b"\xef\xbb\xbf"])
def test_empty_file(read, content):
    with pytest.raises(UserError, match=r"table\.csv: .*empty"):
        read(content)


@pytest.mark.parametrize(
    ("name", "encoding", "flag"),
    [
        ("Zürich Straße", "cp1252", None),
        ("Новосибирская область и Санкт-Петербург", "cp1251", None),
        ("São Paulo", "cp1252", None),
        ("Łódź", "utf-8", None),
        ("Łódź", "utf-8", "cp1252"),
        ("Città", "cp1252", "latin1"),
        ("東京", "cp932", "cp932"),
        ("Łódź", "cp1250", "cp1250"),
    ],
)
def test_code_pages(read, name, encoding, flag):
    assert read(CLEAN.replace("b", name).encode(encoding), encoding=flag).nodes[1] == name


def test_flags_settle_numbers(read):
    assert read("t;a\n0;1.200\n1;7\n", decimal="comma").values.max() == 1200
    assert read("t;a\n0;7.500\n1;7\n", decimal="point").values.max() == 7.5
    values = read("t,a\n0,offline\n1,-999\n2,3\n", na_values=["offline", "-999"]).values
    assert_array_equal(values.ravel(), [np.nan, np.nan, 3])


@pytest.mark.parametrize(("rule", "value"), [("first", 1), ("last", 3), ("mean", 2), ("sum", 4)])
def test_duplicates_rule(read, rule, value):
    assert read("t,a\n0,1\n1,5\n0,3\n", duplicates=rule).values.ravel().tolist() == [value, 5]


@pytest.mark.parametrize(
    ("text", "nodes", "steps"),
    [
        ("773869,767541.0,12\n64.5,67,3.5\n62,68.5,4.5\n", ("773869", "767541", "12"), 2),
        ("773869,767541\n64,67\n", ("773869", "767541"), 1),
        ("0,1,2\n1.5,0.5,2.5\n1.5,2.5,0.5\n", ("0", "1", "2"), 2),
        (",5,9\n0,1.5,2\n1,2.5,3\n", ("5", "9"), 2),
        ("step,5,9\n0,1,2\n1,2,3\n", ("5", "9"), 2),
        ("249,15,172\n239,19,183\n232,11,240\n", ("0", "1", "2"), 3),
        ("6.4e+01 6.7e+01\n6.2e+01 6.8e+01\n", ("0", "1"), 2),
        ("1,5;2,5\n3,5;4\n", ("0", "1"), 2),
        ("north,south\n1,2\n3,1\n", ("north", "south"), 2),
        ("north\n1\n3\n", ("north",), 2),
    ],
)
def test_first_row_is_ids_or_readings(read, text, nodes, steps):
    series = read(text, start="2012-03-01", frequency="5min")
    assert (series.nodes, len(series), series.times[0]) == (nodes, steps, pd.Timestamp("2012-03-01"))


def test_empty_rows_and_columns_of_a_bare_matrix_keep_their_places(read):
    series = read("1.5,,2.5\n,,\n\n3.5,,4.5\n,,\n")
    assert_array_equal(series.values[..., 0], [[1.5, np.nan, 2.5], [np.nan] * 3, [3.5, np.nan, 4.5]])


def test_long_table_whose_nodes_have_their_own_clocks(read):
    rows = [f"2024-01-01 00:{minute:02}:0{node},{node},{minute}" for minute in (0, 5, 10) for node in (1, 2)]
    series = read("\n".join(["time,sensor_id,speed", *rows]))
    assert (series.nodes, series.frequency, series.values[:, 1, 0].tolist()) == (("1", "2"), "5min", [0, 5, 10])


def test_ambiguous_first_row_is_settled_by_flag(read):
    text = "1,2,3,4\n5,1,4,2\n3,3,1,6\n"
    with pytest.raises(UserError, match="header_row"):
        read(text)
    assert read(text, header_row=1).nodes == ("1", "2", "3", "4")
    assert len(read(text, header_row=0)) == 3


def test_long_table_with_channels(read):
    text = "when,loop,lat,speed,flow\n2024-01-01,7.0,34.1,1,2\n2024-01-01,9.0,34.2,3,4\n2024-01-02,7.0,34.1,5,6\n"
    series = read(text)
    assert (series.nodes, series.channels) == (("7", "9"), ("speed", "flow"))
    assert_array_equal(series.values, [[[1, 2], [3, 4]], [[5, 6], [np.nan, np.nan]]])
    assert read(text, values="FLOW", node_column="loop").values[0].tolist() == [[2], [4]]
    with pytest.raises(UserError, match="'speed', 'flow'"):
        read(text, values="volume")


def test_long_table_with_a_column_of_channels(read):
    series = read("t,node,variable,value\n0,NA,in,1\n0,NA,out,2\n1,NA,in,3\n1,NA,out,4\n")
    assert (series.nodes, series.channels) == (("NA",), ("in", "out"))
    assert series.values.tolist() == [[[1, 2]], [[3, 4]]]


def test_years_across_the_header(read):
    series = read("Country Name,2019,2020,2021\nAruba,1,2,3\nChad,4,5,6\n")
    assert (series.nodes, list(series.times.year)) == (("Aruba", "Chad"), [2019, 2020, 2021])
    assert series.values[..., 0].tolist() == [[1, 4], [2, 5], [3, 6]]


def test_ids_that_share_a_time_stay_apart(read):
    assert read("t,node,v\n0,7,1\n0,007,2\n1,7,1\n1,007,2\n").nodes == ("7", "007")


def test_column_of_totals_is_no_node(read):
    assert read("t,a,b,Total\n0,1,2,3\n1,4,5,9\n").nodes == ("a", "b")
    assert read("t,a,b,Total\n0,1,2,7\n1,4,5,1\n").nodes == ("a", "b", "Total")


FLUVIEW = """PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS REPORTED BY SENTINEL PROVIDERS
REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,ILITOTAL
States,Ohio,2014,53,X,10
States,Florida,2014,53,X,X
States,Ohio,2015,1,X,12
States,Florida,2015,1,X,3
"""


def test_fluview(read):
    series = read(FLUVIEW, values="ILITOTAL")
    assert list(series.times) == [pd.Timestamp("2014-12-28"), pd.Timestamp("2015-01-04")]
    assert_array_equal(series.values[..., 0], [[10, np.nan], [12, 3]])
    with pytest.raises(UserError, match=r"--data\.values ILITOTAL"):
        read(FLUVIEW)


def test_trajectories_in_long_and_wide_tables(read):
    wide = pd.DataFrame({"run": ["r10"] * 2 + ["r2"] * 3, "time": [0, 0.01, 0.5, 0.51, 0.53], "a": range(5), "b": 1.0})
    for frame in (wide, wide.melt(["run", "time"], var_name="bus")):
        series = read(frame.to_csv(index=False))
        assert (series.trajectories.names, series.trajectories.starts.tolist()) == (("r2", "r10"), [0, 4])
        assert (series.frequency, list(series.times)) == (0.01, [0.5, 0.51, 0.52, 0.53, 0, 0.01])
        assert_array_equal(series.values[:, 0, 0], [2, 3, np.nan, 4, 0, 1])


@pytest.mark.realdata
def test_fluview_export_equals_the_published_counts(read, real_data):
    export = read(real_data / "ili-us/ILINet.csv", values="ILITOTAL")
    cases = pd.read_csv(real_data / "ili-us/cases.csv", index_col=0, parse_dates=True)
    assert list(export.times) == list(cases.index)
    assert_array_equal(export.values[:, [export.nodes.index(state) for state in cases], 0], cases)
    assert cases.shape == (360, 49)


@pytest.mark.realdata
def test_hour_lost_to_the_clock_change(read, real_data):
    path = real_data / "pems-bay-16/speed.csv"
    assert (len(read(path)), len(read(path, timezone="America/Los_Angeles"))) == (120 * 288, 120 * 288 - 12)

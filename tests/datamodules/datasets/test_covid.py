import numpy as np
import pandas as pd
import pytest

from datamodules.datasets.covid import CovidUs
from datamodules.errors import UserError
from datamodules.machine.download import Published
from datamodules.settings import DataSettings
from datamodules.splits.origins import Origins
from datamodules.windows.origins import plan_windows

LOOKUP = """Admin2,Province_State,Country_Region,Population
,,US,329466283
,Alabama,US,4903185
Autauga,Alabama,US,55869
,Georgia,US,10617423
,Guam,US,164229
,Grand Princess,US,
,Guam,Elsewhere,5
"""
EARLY = "Province_State,Confirmed,Deaths,Recovered,People_Tested\n"
LATE = "\ufeffProvince_State,Date,Total_Test_Results,Deaths,Confirmed\n"


def write_reports(root, reports):
    (folder := root / "covid-us/csse_covid_19_daily_reports_us").mkdir(parents=True)
    (folder.parent / "UID_ISO_FIPS_LookUp_Table.csv").write_text(LOOKUP)
    for day, text in reports.items():
        (folder / f"{day}.csv").write_text(text, encoding="utf-8")
    return root


def test_reports_are_read_across_a_new_year_new_columns_and_gaps(tmp_path):
    reports = {
        "12-30-2020": EARLY
        + "Georgia,20,2,,7\nAlabama,10,1,4,7\nGuam,1,0,0,\nGrand Princess,9,9,9,\nRecovered,0,0,99,\n",
        "01-01-2021": LATE + "Alabama,2021-01-01,8,3,9\nGeorgia,2021-01-01,8,5,30\n",
    }
    series, graph = CovidUs().load(write_reports(tmp_path, reports))
    assert series.nodes == ("Alabama", "Georgia", "Guam")
    assert series.channels == ("confirmed", "recovered", "deaths")
    assert list(series.times) == list(pd.date_range("2020-12-30", "2021-01-01"))
    blank = [np.nan] * 3
    expected = [[[10, 4, 1], [20, 0, 2], [1, 0, 0]], [blank] * 3, [[9, np.nan, 3], [30, 0, 5], blank]]
    np.testing.assert_array_equal(series.values, expected)
    assert series.attributes["population"].tolist() == [4903185, 10617423, 164229]
    assert graph.edge_index.tolist() == [[0, 1], [1, 0]]
    assert "no report of '2020-12-31'" in series.notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "cannot be read"),
        ("Province_State,Deaths\nGuam,1\n", "no column 'Confirmed'"),
        (EARLY + "Guam,many,0,0,0\n", "Confirmed of Guam: 'many' is not a number"),
        (EARLY + "Atlantis,1,0,0,0\n", "names no US state"),
    ],
)
def test_a_damaged_report_is_named(text, message, tmp_path):
    with pytest.raises(UserError, match=f"04-12-2020.csv.*{message}"):
        CovidUs().load(write_reports(tmp_path, {"04-12-2020": text}))


def test_the_last_day_limits_the_reports_and_asks_for_absent_ones(tmp_path):
    write_reports(tmp_path, dict.fromkeys(["04-12-2020", "04-13-2020"], EARLY + "Guam,1,0,0,0\n"))
    assert len(CovidUs("2020-04-12").load(tmp_path)[0]) == 1
    with pytest.raises(UserError, match=r"04-14-2020\.csv: is not on this machine"):
        CovidUs("2020-04-14").load(tmp_path)
    with pytest.raises(UserError, match="no report of 'soon'"):
        CovidUs("soon")


def test_an_interrupted_download_is_resumed_rather_than_taken_for_the_whole(tmp_path, monkeypatch):
    write_reports(tmp_path, {})
    monkeypatch.setattr("datamodules.datasets.covid._USUAL_LAST_DAY", pd.Timestamp("2020-04-15"))
    failures = [UserError("the download failed", "try again")]

    def get(file, root, folder):
        if "04-14" in file.name and failures:
            raise failures.pop()
        if not (path := root / folder / file.name).exists():
            path.write_text(EARLY + "Guam,1,0,0,0\n")
        return path

    monkeypatch.setattr(Published, "get", get)
    with pytest.raises(UserError, match="failed"):
        CovidUs().load(tmp_path)
    assert len(CovidUs().load(tmp_path)[0]) == 4


@pytest.mark.realdata
def test_drift_scores_as_with_plain_pandas():
    expected = {"2020-07-13": [672, 533, 17], "2020-08-23": [506, 416, 17], "2020-09-06": [908, 662, 21]}
    settings = DataSettings(dataset="covid-us", split=Origins(list(expected)), history=15, horizon=7)
    series, graph = settings.load()
    assert (len(series.nodes), graph.num_edges) == (56, 2 * 109)
    plan, counts = plan_windows(series, graph, settings), series.values
    for name, scores in expected.items():
        (last,) = plan.domains[name]
        drift = counts[last] + (counts[last] - counts[last - 7]) / 7 * np.arange(1, 8)[:, None, None]
        assert np.abs(drift - counts[last + 1 : last + 8]).mean((0, 1)).round().tolist() == scores

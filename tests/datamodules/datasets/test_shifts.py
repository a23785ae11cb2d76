"""The shift suite's datasets, built from small made-up files in their sources' layouts."""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

from datamodules.datasets import shifts
from datamodules.datasets.shifts import prepared
from datamodules.errors import UserError
from datamodules.settings import DataSettings

DATASETS = [getattr(shifts, name) for name in shifts.__all__]
FLU = {
    "locations.csv": "abbreviation,location,location_name,population\nUS,US,US,9\nAL,01,Alabama,5\nAK,02,Alaska,4\n",
    "target-hospital-admissions.csv": "date,location,value\n"
    + "".join(
        f"2022-02-{day:02},{place},{day + i}\n" for day in (19, 12, 5) for i, place in enumerate(["01", "02", "US"])
    ),
}


@pytest.fixture
def publish(mirror, monkeypatch):
    """Put a dataset's source files on the mirror, with their checksums in place of the real ones."""

    def put(dataset, files):
        files = {name: each.encode() if isinstance(each, str) else each for name, each in files.items()}
        rows = [(dataset.name, name, hashlib.sha256(content).hexdigest()) for name, content in files.items()]
        monkeypatch.setattr(prepared, "checksums", lambda: pd.DataFrame(rows, columns=["dataset", "file", "sha256"]))
        mirror.files |= {
            f"/shifts/{dataset.name}/source/{name.replace('/', '-')}": content for name, content in files.items()
        }
        return dataset()

    return put


def loaded(dataset):
    series, graph = dataset.load(Path("root"))
    return pd.DataFrame(series.values[..., 0], series.times, series.nodes), graph


def written(dataset, name):
    return pd.read_csv(Path("root/shifts", dataset.name, name))


def test_flu_is_built_once_without_the_national_total(publish, mirror):
    dataset = publish(shifts.UsFluAdmissions, FLU)
    assert loaded(dataset)[0].to_dict("list") == {"AK": [6, 13, 20], "AL": [5, 12, 19]}
    assert written(dataset, "nodes.csv").population.tolist() == [4, 5]
    Path("root/shifts/us-flu-admissions/source/locations.csv").unlink()
    assert loaded(dataset)[1].num_edges == 0
    assert len(mirror.requests) == 2


def test_aucklands_small_hours_belong_to_the_next_date(publish):
    hours = [*range(6, 24), *range(6)]
    counts = "date,hour,year,A St,B St,New St\n" + "".join(f"2019-01-01,{h}:00-{h}:59,2019,{h},1,\n" for h in hours)
    places = "Address,Latitude,Longitude\nB St,-36.85,174.76\nNew St,-36.8,174.7\nA St,-36.84,174.77\n"
    files = {"hourly_counts.csv": counts + "2024-01-01,6:00-6:59,2024,1,1,1\n", "locations.csv": places}
    table, graph = loaded(publish(shifts.AucklandPedestrians, files))
    assert (list(table), str(table.index[-1])) == (["A St", "B St"], "2019-01-02 05:00:00")
    assert table["A St"].tolist() == table.index.hour.tolist()
    assert graph.coordinates.tolist() == [[-36.84, 174.77], [-36.85, 174.76]]


def test_texas_is_in_standard_time_with_its_gaps(publish):
    text = "date_time,demand (MW)\n" + "".join(f"2020-01-01 0{hour}:00:00,{100 + hour}\n" for hour in range(4, 10))
    files = {"ERCO-EAST.csv": text, "SWPP-LES.csv": text.replace("107", "MISSING")}
    table, _ = loaded(publish(shifts.TexasStormLoad, files))
    assert (str(table.index[0]), table["ERCO-EAST"].tolist()) == ("2020-01-01 00:00:00", [106, 107, 108, 109])
    assert table["SWPP-LES"].isna().tolist() == [False, True, False, False]


def test_brazils_borders_count_regions_by_their_codes(publish):
    index = pd.MultiIndex.from_product([[2000, 2001], [1, 2, 3], [12001, 11001, 11002]])
    rows = index.to_frame(False, ["year", "month", "micro_code"]).assign(tmax=30.126, tmin=20, pdsi=0, population=9)
    rows = rows.assign(dengue_cases=range(18), micro_name_ibge="Á", state_name="B", region_name="C")
    files = {"data_2000_2019.csv": rows.to_csv(index=False), "map.graph": "3\n1 1 3\n2 0\n3 1 1\n"}
    table, _ = loaded(dataset := publish(shifts.BrazilDengue, files))
    assert (str(table.index[0].date()), table["11001"].tolist()) == ("2001-01-01", [10, 13, 16])
    assert written(dataset, "edges.csv").to_numpy().tolist() == [[11001, 12001], [12001, 11001]]
    assert written(dataset, "covariates.csv.gz").tmax.tolist() == [30.13] * 9


def test_chicagos_links_follow_the_track_past_junctions_and_skipped_stops(publish):
    """Three stations in a row, with a junction after the first. The Purple line skips the second."""
    stations = pd.DataFrame({"STATION_ID": [40010, 40020, 40030], "STATION_NAME": list("abc"), "RED": True})
    stations = stations.assign(PURPLE_EXP=[True, False, True], LATITUDE=[41.8, 41.82, 41.83], LONGITUDE=-87.6)
    track = [
        {
            "properties": {"LINES": "Red, Purple Line", "SHAPE_LEN": 1000},
            "geometry": {"coordinates": [[-87.6, 41.8 + i / 100], [-87.61, 41.8], [-87.6, 41.81 + i / 100]]},
        }
        for i in range(3)
    ]
    days = {"12/31/2014": "W", "01/02/2015": "W", "01/01/2015": "U", "01/03/2015": "A"}
    files = {
        f"{id}.csv": "station_id,date,daytype,rides\n" + "".join(f'{id},{d},{days[d]},"1,0{d[3:5]}"\n' for d in days)
        for id in stations.STATION_ID
    }
    files |= {"lstations.csv": stations.to_csv(index=False), "raillines.geojson": json.dumps({"features": track})}
    files["X_temp.csv"] = "date,avg_temp,min_temp,max_temp,precipitation,snow,is_holiday\n2015-01-01,1,0,2,0,0,1\n"
    table, graph = loaded(dataset := publish(shifts.ChicagoL, files))
    assert table["40020"].tolist() == [1001, 1002, 1003]
    links = written(dataset, "edges.csv").query("`from` < to").to_numpy().tolist()
    assert links == [[40010, 40020, 610], [40010, 40030, 914], [40020, 40030, 305]]
    assert written(dataset, "covariates.csv.gz").sunday_or_holiday.tolist() == [1, 0, 0]
    assert (graph.num_edges, graph.coordinates[:, 0].tolist()) == (6, [41.8, 41.82, 41.83])


def test_the_rivers_are_read_from_r_data(publish, monkeypatch):
    files = {}
    for i, code in enumerate(["A1", "B2"]):
        days = pd.DataFrame({"Date": 915148800.0 + 86400 * np.arange(3), "Qls": [5.0 + i, np.nan, 7]})
        meta = {"Name": "La Bruche à Russ", "Area": 2.5, "Coor": {"X": 7.0 + i, "Y": 48.5}}
        files[f"{code}.rda"] = r_data(**{code: {"Meta": meta, "TS": days.assign(Ptot=1.0, Temp=-2.0, Evap=0.5)}})
    dataset = publish(shifts.FrenchRivers, files)
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "rdata", None)
        with pytest.raises(UserError, match="pip install rdata"):
            loaded(dataset)
    table, graph = loaded(dataset)
    assert (str(table.index[0].date()), table.B2.fillna(-1).tolist()) == ("1999-01-01", [6, -1, 7])
    assert graph.coordinates.tolist() == [[48.5, 7], [48.5, 8]]
    assert written(dataset, "covariates.csv.gz").temperature.tolist() == [-2] * 6


def r_data(**objects):
    rdata.write_rda("made.rda", objects)
    return Path("made.rda").read_bytes()


def test_the_elbe_runs_downstream_and_a_day_with_an_impossible_range_is_blank(publish):
    saale = {f"s{i}": {"n": name, "w": "SAALE"} for i, name in enumerate(shifts.elbe._SAALE)}
    gauges = pd.DataFrame({"gauging_station": ["BARBY", "UP STREAM", "UNUSED"], "uuid": list("bux"), "river": "ELBE"})
    gauges = gauges.astype(object).assign(km=[9.0, 1.0, 5.0], latitude=51.0, longitude=12.0)
    years = [{"y": 2002, "min": [1], "max": [1]}, {"y": 2003, "min": [10, 10, None, 20], "max": [13, 300, 5, 20]}]
    files = {f"{uuid}/closed.json": json.dumps(years) for uuid in ["b", "u", *saale]}
    files["manifest.json"] = json.dumps({"stations": saale})
    files["df.gauging_station_data.rda"] = r_data(**{"df.gauging_station_data": gauges})
    table, _ = loaded(dataset := publish(shifts.ElbeFlood, files))
    assert (table.shape, table.BARBY.fillna(-1).tolist()) == ((4, 9), [11.5, -1, -1, 20])
    assert written(dataset, "edges.csv").query("to == 'BARBY'")["from"].tolist() == ["UP-STREAM", "CALBE-GRIZEHNE"]


def test_the_south_east_blanks_impossible_demand(publish):
    hours = pd.date_range("2023-01-01 05:00", periods=3000, freq="h", name="date_time")
    text = pd.Series([100, 0, 9000] + [101] * 2997, hours, name="demand (MW)").to_csv()
    areas = prepared.checksums().query("dataset == 'southeast-hurricanes'").file
    table, graph = loaded(publish(shifts.SoutheastHurricanes, dict.fromkeys(areas, text)))
    assert (str(table.index[0]), table.FPL[:4].fillna(-1).tolist()) == ("2023-01-01 00:00:00", [100, -1, -1, 101])
    assert graph.num_edges == 50


def test_a_day_with_two_prices_in_europe_is_blank(publish):
    countries = [*prepared.both_ways(shifts.europe._INTERCONNECTORS).index.unique(), "LUX"]
    days = [
        ("2016-12-31", 1),
        ("2017-01-01", 2),
        ("2017-01-02", 3),
        ("2017-01-02", 5),
        ("2017-01-03", 6),
        ("2017-01-04", 7),
    ]
    text = "Country,ISO3 Code,Date,Price\n" + "".join(f"Land,{c},{d},{price}\n" for c in countries for d, price in days)
    table, graph = loaded(publish(shifts.EuropePowerPrices, {shifts.europe._PRICES: text}))
    assert (table.shape, table.GBR.fillna(-1).tolist(), graph.num_edges) == ((4, 28), [2, -1, 6, 7], 110)


def test_hong_kongs_ferry_terminal_is_one_under_both_its_names(publish):
    points = {1: ["Macau Ferry Terminal"], 2: ["Macao Ferry Terminal"], 3: ["Macau Ferry Terminal", "Hung Hom"]}
    text = "Date,Control Point,Arrival / Departure,Total\n" + "".join(
        f"0{day}-01-2021,{point},{way},{day * len(way)}\n"
        for day in points
        for point in [*points[day], "Airport"]
        for way in ("Arrival", "Departure")
    )
    table, _ = loaded(publish(shifts.HongKongBorders, {shifts.hong_kong._TRAFFIC: text}))
    assert (table.shape, table["macau-ferry-out"].tolist()) == ((3, 4), [9, 18, 27])


def test_the_smoke_is_in_local_time_without_patchy_monitors(publish):
    seconds = pd.Timestamp("2015-05-31 06:00").timestamp() + 3600 * np.arange(4)
    readings = pd.DataFrame({"datetime": seconds, "a": [1.0, 2, 3, 4], "b": [1, np.nan, 1, 1], "c": 5.0})
    monitors = pd.DataFrame({"monitorID": list("cba"), "latitude": [47.0, 46, 45], "longitude": -120.0})
    monitors = monitors.assign(siteName="Here", agencyName="Us", stateCode="WA")
    monitors = monitors.astype(dict.fromkeys(monitors.select_dtypes("str"), object))  # which rdata can write
    files = {"Northwest_Megafires.RData": r_data(Northwest_Megafires={"meta": monitors, "data": readings})}
    table, graph = loaded(publish(shifts.NorthwestSmoke, files))
    assert (str(table.index[0]), table.to_dict("list")) == ("2015-05-31 00:00:00", {"a": [2, 3, 4], "c": [5] * 3})
    assert graph.coordinates[:, 0].tolist() == [45, 47]


def test_a_read_only_root_sends_the_folder_to_the_cache(publish, tmp_path):
    Path("root").mkdir(mode=0o555)
    assert publish(shifts.UsFluAdmissions, FLU).folder(Path("root")).is_relative_to(tmp_path / "cache")


@pytest.mark.parametrize(
    ("fault", "words"),
    [("absent", "copy a prepared folder"), ("changed", "checksum"), ("by hand", "not the published files")],
)
def test_a_failed_build_leaves_no_series(publish, mirror, fault, words):
    dataset, name = publish(shifts.UsFluAdmissions, FLU), "shifts/us-flu-admissions/source/locations.csv"
    mirror.files[f"/{name}"] = b"other" if fault == "changed" else None
    if fault == "by hand":
        Path("root", name).parent.mkdir(parents=True)
        Path("root", name).write_text("a,b\n1,2\n")
    with pytest.raises(UserError, match=words):
        loaded(dataset)
    assert not list(Path("root").rglob("series*"))


@pytest.mark.parametrize("folder", ["root/shifts/chicago-l", "root/chicago-l"])
def test_a_prepared_folder_is_used_as_it_is(folder):
    Path(folder).mkdir(parents=True)
    pd.DataFrame({"time": pd.date_range("2030-01-01", periods=3), "b": 1, "a": 2}).to_csv(
        f"{folder}/series.csv.gz", index=False
    )
    Path(folder, "edges.csv").write_text("from,to\nb,a\n")
    series, graph = DataSettings(dataset="chicago-l", root="root").load()
    assert (series.nodes, series.values[0, :, 0].tolist(), graph.edge_index.tolist()) == (
        ("a", "b"),
        [2, 1],
        [[1], [0]],
    )


@pytest.mark.parametrize("dataset", DATASETS)
def test_every_checksum_belongs_to_one_pinned_file(dataset):
    listed = prepared.checksums().set_index("dataset").file[[dataset.name]]
    assert sorted(each.name for each in dataset().published()) == sorted(listed.str.replace("/", "-")) != []
    assert all(any(each.url.endswith(f"/{file}") for each in dataset().published()) for file in listed)


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize("dataset", DATASETS)
def test_the_real_folders_read_as_the_flags_read_them(dataset, real_data):
    if not (folder := real_data / "shifts" / dataset.name).is_dir():
        pytest.skip("the shift suite is not under SHIFTCAST_DATA")
    edges = dataset.edges and str(folder / dataset.edges)
    series, graph = DataSettings(dataset=dataset.name).load()
    expected, links = DataSettings(series=str(folder / "series.csv.gz"), edges=edges).load()
    assert (series.nodes, series.times.tolist()) == (expected.nodes, expected.times.tolist())
    np.testing.assert_equal((series.values, graph.edge_index), (expected.values, links.edge_index))
    np.testing.assert_equal(graph.weight, links.weight)

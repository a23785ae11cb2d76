"""Folders, globs and archives with a file for each sensor, period or channel."""

import gzip
import zipfile

import numpy as np
import pytest

from datamodules.errors import UserError
from datamodules.settings import DataSettings


@pytest.fixture
def folder(tmp_path):
    def folder(files):
        for name, frame in files.items():
            (path := tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(frame) if isinstance(frame, str) else frame.to_csv(path)
        return tmp_path / "data"

    return folder


def days(frame):
    return {f"{day:%Y-%m-%d}": part for day, part in frame.groupby(frame.index.normalize())}


FOLDERS = {
    "named by file": lambda wide: {f"{node}.csv.gz": wide[node].rename("flow") for node in wide},
    "named inside": lambda wide: {f"{i}.csv": wide[n].to_frame("flow").assign(site=n) for i, n in enumerate(wide)},
    "named by header": lambda wide: {f"export {i}.csv": wide[node] for i, node in enumerate(wide)},
    "periods": lambda wide: {f"flow_{day}.csv": part for day, part in days(wide).items()},
    "periods that overlap": lambda wide: {"old.csv": wide[:60], "new.csv": wide[10:][["Oak", "Ash", "Elm"]]},
    "long periods": lambda wide: {
        f"{d}.csv": p.rename_axis(columns="id").stack().rename("n") for d, p in days(wide).items()
    },
    "sensor and period": lambda w: {f"{n}_{d}.csv": p.rename("n") for n in w for d, p in days(w[n]).items()},
    "subfolders": lambda w: {f"{n}/{d}.csv": p.rename("n") for n in w for d, p in days(w[n]).items()},
    "dated by name": lambda w: {f"{d}.csv": p.set_axis(p.index.strftime("%H:%M")) for d, p in days(w).items()},
    "dates across": lambda w: {f"{d}.csv": p.T.rename_axis("region") for d, p in days(w).items()},
}


@pytest.mark.parametrize("form", FOLDERS)
def test_each_folder_gives_the_series(read, same, folder, wide, form):
    same(read(folder(FOLDERS[form](wide) | {"README.txt": "About", ".DS_Store": "x"})), wide)


def test_glob_and_archive(read, settle, same, folder, wide, tmp_path):
    path = folder({f"{node}.csv": wide[node].rename("flow") for node in wide} | {"sites.txt": "id,lat\nAsh,1\n"})
    with pytest.raises(UserError, match=r"(?s)sites\.txt.*pattern"):
        read(path)
    same(read(path / "*.csv"), wide)
    with pytest.raises(UserError, match="none matches"):
        read(path / "*.tsv")
    with zipfile.ZipFile(packed := tmp_path / "all.zip", "w") as archive:
        for file in path.glob("*.csv"):
            archive.write(file, file.name)
    with pytest.raises(UserError) as caught:
        read(packed)
    same(settle(packed, caught.value, "join"), wide)


def test_file_for_each_channel(read, folder, wide):
    wide.columns = ["701", "702", "703"]
    series = read(folder({"flow.csv": wide, "speed.csv": wide / 8}))
    assert (series.nodes, series.channels, series.warnings) == (tuple(wide), ("flow", "speed"), ())
    np.testing.assert_array_equal(series.values, np.stack([wide, wide / 8], axis=2))


def test_sensors_that_share_no_time_are_ambiguous(read, settle, folder, wide):
    path = folder({"Ash.csv": wide.Ash[:30].rename("n"), "Elm.csv": wide.Elm[30:].rename("n")})
    (warning,) = read(path).warnings
    assert (settle(path, warning).warnings, settle(path, warning, "If each").nodes) == ((), ("Ash", "Elm"))


def test_column_in_some_files(read, same, folder, wide):
    path = folder({"2023.csv": wide[:30].drop(columns="Oak"), "2024.csv": wide[30:]})
    wide = wide.assign(Oak=wide.Oak[30:])
    same(read(path), wide, warnings=1)
    same(read(path, keep="Oak"), wide)


def test_fault_names_its_file(read, folder, wide):
    with pytest.raises(UserError, match=r"b\.csv, line 3, column 'Ash'"):
        read(folder({"a.csv": wide[:2], "b.csv": wide[2:4].assign(Ash=[1, "?!"])}))


def test_limits_count_all_files(read, folder, wide):
    path = folder({f"{node}.csv": wide[node].rename("n") for node in wide})
    for flags in ({"max_bytes": 3000}, {"max_cells": 200}):
        with pytest.raises(UserError, match=next(iter(flags))):
            read(path, **flags)
    packed = gzip.compress(b"time,n\n2024-01-13," + b" " * 25_000_000 + b"1\n")
    for node in "xyz":
        (path / f"{node}.csv.gz").write_bytes(packed)
    with pytest.raises(UserError, match="max_expansion"):
        read(path / "*.gz")


def test_libcity(folder, wide, long):
    ids = {"Ash": 0, "Elm": 1, "Oak": 2}
    dyna = long.assign(type="state", time=long.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), entity_id=long.station.map(ids))
    dyna = dyna.rename_axis("dyna_id")[["type", "time", "entity_id", "flow"]]
    rel = "rel_id,type,origin_id,destination_id,link_weight\n0,geo,0,1,0.5\n1,geo,2,1,0.25\n"
    geo = "geo_id,type,coordinates\n" + "".join(f'{i},Point,"[-118.{i * i},34.1]"\n' for i in range(3))
    path = folder({"x.dyna": dyna, "x.rel": rel, "x.geo": geo, "config.json": "{}"})
    series, graph = DataSettings(series=str(path)).load()
    np.testing.assert_array_equal(series.values[..., 0], wide)
    assert (series.channels, graph.edge_index.tolist(), graph.weight.tolist()) == (
        ("flow",),
        [[0, 2], [1, 1]],
        [0.5, 0.25],
    )
    graph = DataSettings(series=str(path / "x.dyna"), edges=str(path / "x.geo"), neighbours=1).load()[1]
    assert (graph.edge_index.tolist(), graph.coordinates[2].tolist()) == ([[0, 1, 2], [1, 0, 1]], [34.1, -118.4])
    dyna.assign(row_id=dyna.entity_id // 2, column_id=dyna.entity_id % 2).drop(columns="entity_id").to_csv(
        path / "x.grid"
    )
    assert DataSettings(series=str(path / "x.grid")).load()[0].nodes == ("0/0", "0/1", "1/0")


@pytest.mark.parametrize("keys", [["station"], ["date", "station"], ["year"]])
def test_partitioned_parquet(read, same, wide, long, tmp_path, keys):
    ids = {"Ash": "007", "Elm": "Old Town", "Oak": "a/b"}
    long = long.assign(station=long.station.map(ids), date=long.time.dt.strftime("%Y-%m-%d"), year=2024)
    long.drop(columns=list({"date", "year"} - set(keys))).to_parquet(path := tmp_path / "set", partition_cols=keys)
    (path / "_SUCCESS").touch()
    same(read(path), wide.rename(columns=ids))


def test_parts_of_a_parquet_table_keep_all_their_columns(read, same, wide, tmp_path):
    wide[:30].drop(columns="Oak").to_parquet(tmp_path / "part-00000.parquet")
    wide[30:].astype(float).to_parquet(tmp_path / "part-00001.parquet")
    same(read(tmp_path), wide.assign(Oak=wide.Oak[30:]))


def test_partitions_of_text_files(read, same, folder, wide):
    same(read(folder({f"site={node}/part-0.csv": wide[node].rename("n") for node in wide} | {"_SUCCESS": ""})), wide)

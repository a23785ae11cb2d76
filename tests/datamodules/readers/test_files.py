"""Binary formats, DataFrames, damaged files and size limits."""

import datetime
import gzip
import os
import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from datamodules.errors import UserError
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source

TIMES = pd.date_range("2012-03-01", periods=6, freq="5min")
FRAME = pd.DataFrame(np.arange(12).reshape(6, 2) / 4, TIMES, ["773869", "007"])
LONG = FRAME.rename_axis(index="time", columns="node").stack().rename("value")


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def write_hdf(path, frequency=b"N."):
    """The layout of pandas' fixed format."""
    with h5py.File(path, "w") as file:
        group = file.create_group("df")
        group.attrs["pandas_type"] = np.bytes_("frame")
        group["axis0"] = group["block0_items"] = FRAME.columns.to_numpy("S")
        group["axis1"] = TIMES.as_unit("ns").asi8
        group["axis1"].attrs.update(kind=np.bytes_("datetime64"), freq=np.bytes_(frequency))
        group["block0_values"] = FRAME.to_numpy()
        group["block0_values"].attrs["transposed"] = 1


WRITERS = {
    "wide.parquet": FRAME.to_parquet,
    "long.parquet": LONG.reset_index().astype({"node": "category"}).to_parquet,
    "wide.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "wide.tsv.gz": lambda path: FRAME.to_csv(path, sep="\t"),
    "wide.csv.bz2": FRAME.to_csv,
    "metr-la.h5": write_hdf,
    "labelled.npz": lambda path: np.savez(path, x=FRAME, times=TIMES, nodes=FRAME.columns.to_numpy(object)),
    "turned.npz": lambda path: np.savez_compressed(path, x=FRAME.T, times=TIMES.to_numpy("U"), ids=list(FRAME)),
}


def assert_is_frame(series):
    assert (series.nodes, list(series.times), series.frequency) == (tuple(FRAME), list(TIMES), "5min")
    assert_array_equal(series.values[..., 0], FRAME)


@pytest.mark.parametrize("name", WRITERS)
def test_formats_whole_and_truncated(read, tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_is_frame(read(path))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(UserError, match=f"{name}: .*truncated"):
        read(path)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.reset_index(),
        FRAME.to_period(),
        FRAME.astype(str),
        LONG,
        LONG.reset_index().iloc[[0, *range(11, 0, -1)]],
    ],
    ids=["index", "column", "periods", "text", "two levels", "shuffled long"],
)
def test_data_frames(read, frame):
    assert_is_frame(read(frame))


def test_sheets(read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="notes", index=False)
        FRAME.to_excel(book, sheet_name="speed")
    assert_is_frame(read(path))
    with pd.ExcelWriter(path, mode="a") as book:
        (FRAME * 2).to_excel(book, sheet_name="flow")
    with pytest.raises(UserError, match=r"(?s)'speed', 'flow'.*--data\.key"):
        read(path)
    assert_is_frame(read(path, key="Speed"))


def test_a_sheet_of_contents_is_passed_over(read, same, wide, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"series": list(wide), "rows": 72}).to_excel(book, sheet_name="Index", index=False)
        wide.to_excel(book, sheet_name="Data")
    same(read(path), wide)


def test_formula_without_a_result_is_not_a_missing_value(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "a"], [0, 1], [1, "=B2+1"]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(UserError, match="cell B3"):
        read(tmp_path / "book.xlsx")


def test_float32_array_is_mapped_not_copied(read, tmp_path):
    values = np.arange(24, dtype=np.float32).reshape(8, 3)
    np.save(path := tmp_path / "values.npy", values)
    series = read(path)
    assert isinstance(series.values, np.memmap)
    assert not series.values.flags.writeable
    assert (list(series.times), series.frequency, series.nodes) == (list(range(8)), 1.0, ("0", "1", "2"))
    values[5, 2] = np.inf
    np.save(path := tmp_path / "infinite.npy", values)
    with pytest.raises(UserError, match="time 5, node '2'"):
        read(path)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(UserError, match="truncated"):
        read(path)


def test_array_in_memory(read, links):
    assert_array_equal(read(FRAME.to_numpy()).values[..., 0], FRAME)
    assert links(np.eye(4, k=3)) == {("a", "d"): 1}


def test_axes(read, tmp_path):
    values = np.arange(120.0).reshape(5, 2, 4, 3)
    np.save(path := tmp_path / "grid.npy", values)
    assert_array_equal(read(path, axes="time,channel,node,node").values, values.reshape(5, 2, 12).swapaxes(1, 2))
    assert read(path).trajectories.starts.tolist() == [0, 2, 4, 6, 8]
    np.savez(path := tmp_path / "runs.npz", data=values[..., 0], times=np.float32([0.1, 0.11]), nodes=list("abcd"))
    series = read(path)
    assert (series.values.shape, series.frequency, list(series.times)) == ((10, 4, 1), 0.01, [0.1, 0.11] * 5)


def test_no_pickle_runs(read, links, tmp_path):
    payload = MakesFolder(tmp_path / "ran")
    np.save(tmp_path / "objects.npy", np.array([payload]))
    (tmp_path / "adj_mx.pkl").write_bytes(pickle.dumps([["a"], {"a": 0}, payload]))
    FRAME.to_pickle(tmp_path / "frame.pkl")
    for name in ("objects.npy", "adj_mx.pkl", "frame.pkl"):
        for reader in (read, links):
            with pytest.raises(UserError, match=f"{name}, pickled object: .*other than arrays"):
                reader(tmp_path / name)
    write_hdf(tmp_path / "speed.h5", pickle.dumps(payload, 0))
    assert_is_frame(read(tmp_path / "speed.h5"))
    assert not (tmp_path / "ran").exists()


def test_archives_that_unpack_without_bound(read, write, tmp_path):
    with pytest.raises(UserError, match="max_expansion"):
        read(write(gzip.compress(b"0" * 10_000_000) * 500, "5GB.csv.gz"))
    with zipfile.ZipFile(path := tmp_path / "large.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.npy", bytes(70_000_000))
    with pytest.raises(UserError, match="max_expansion"):
        read(path)
    with h5py.File(path := tmp_path / "hollow.h5", "w") as file:
        file.create_dataset("data", (10**7, 1000), "f4", chunks=True)
    with pytest.raises(UserError, match="max_expansion"):
        read(path)


def test_limits_are_settable_and_far_above_real_use(read):
    for flag in ("max_cells", "max_bytes", "max_columns"):
        with pytest.raises(UserError, match=flag):
            read(FRAME.to_csv(), **{flag: 2})
    cells = 8600 * 5 * 366 * 288
    source = Source("large", SeriesOptions())
    source.check_cells(3 * cells, bytes_each=0)
    source.check_unpacked(20 * cells, 2 * cells)
    with pytest.raises(UserError, match="GB of memory"):
        source.check_cells(cells, bytes_each=10**6)


def test_wrong_paths_and_flags(read, tmp_path):
    for source, words in ((tmp_path / "absent.csv", "no such file"), (tmp_path, "folder")):
        with pytest.raises(UserError, match=words):
            read(source)
    for flag in ("duplicates", "timezone", "frequency", "time_column"):
        with pytest.raises(UserError, match="'wrong'"):
            read(FRAME, **{flag: "wrong"})


def test_readers_import_nothing_heavy():
    code = (
        "import sys, datamodules.readers.series, datamodules.readers.graph, datamodules.readers.attributes;"
        "print(*{'torch', 'lightning', 'h5py', 'openpyxl', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


@pytest.mark.parametrize(
    ("stored", "zone"),
    [
        (b"CET", "CET"),
        (b"Japan", "Japan"),
        (b"dateutil//usr/share/zoneinfo/Europe/Paris", "Europe/Paris"),
        (pickle.dumps(datetime.UTC, 0), "UTC"),
        (pickle.dumps(datetime.timezone(datetime.timedelta(hours=-5)), 0), "Etc/GMT+5"),
    ],
)
def test_hdf_zones(read, tmp_path, stored, zone):
    write_hdf(path := tmp_path / "speed.h5")
    with h5py.File(path, "a") as file:
        file["df/axis1"].attrs["tz"] = np.bytes_(stored)
    assert list(read(path).times.tz_localize(None)) == list(TIMES.tz_localize("UTC").tz_convert(zone).tz_localize(None))


@pytest.mark.parametrize("dtype", [">f8", np.longdouble])
def test_hdf_numbers_of_other_machines(read, tmp_path, dtype):
    write_hdf(path := tmp_path / "speed.h5")
    with h5py.File(path, "a") as file:
        del file["df/block0_values"]
        file["df/block0_values"] = FRAME.to_numpy().astype(dtype)
    assert_is_frame(read(path))


@pytest.mark.parametrize("size", [100, 2**64 - 16])
def test_hdf_heap_that_never_ends(read, tmp_path, size):
    with h5py.File(path := tmp_path / "speed.h5", "w") as file:
        file["data"], file["nodes"] = FRAME.to_numpy(), ["Ash", "Elm"]
    assert read(path).nodes == ("Ash", "Elm")
    data = bytearray(path.read_bytes())
    at = data.index(b"GCOL") + 24  # the first entry's size
    data[at : at + 8] = size.to_bytes(8, "little")
    for content in (bytes(data), gzip.compress(data)):
        with pytest.raises(UserError, match=r"damaged .*heap"):
            read(content)


def test_hdf_type_that_does_not_exist(read, tmp_path):
    with h5py.File(path := tmp_path / "speed.h5", "w") as file:
        file["data"], file["nodes"] = FRAME.to_numpy(), ["Ash", "Elm"]
    with pytest.raises(UserError, match=r"damaged .*'nodes'"):
        read(path.read_bytes().replace(b"\x19\x01\x01\0", b"\x19\x0f\x01\0"))


def test_hdf_index_of_dates(read, tmp_path):
    days = pd.date_range("2024-02-27", periods=6)
    write_hdf(path := tmp_path / "days.h5")
    with h5py.File(path, "a") as file:
        file["df/axis1"][:] = [day.toordinal() for day in days]
        file["df/axis1"].attrs["kind"] = np.bytes_("date")
    assert list(read(path).times) == list(days)


def test_strict_workbook_is_named(read, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "strict.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", '<workbook xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"/>')
    with pytest.raises(UserError, match="Strict Open XML"):
        read(path)


def test_parquet_too_large_for_memory_is_refused_from_its_metadata(read, tmp_path, monkeypatch):
    pd.DataFrame({"a": np.zeros(3_000_000)}).to_parquet(path := tmp_path / "large.parquet")
    monkeypatch.setattr("datamodules.readers.source.available_memory", lambda: 50_000_000)
    with pytest.raises(UserError, match=r"needs 0\.1 GB of memory"):
        read(path)

import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from datamodules.datasets.nycbike import NycBike1
from datamodules.errors import UserError
from datamodules.settings import DataSettings
from tests.support import metrics_of

RIDES = np.arange(48.0 * 2 * 3 * 4).reshape(48, 2, 3, 4)


@pytest.fixture
def archive(tmp_path):
    """Two days on a 3 x 4 grid, laid out as published."""
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["data"] = RIDES
        file["date"] = np.array([f"2014040{day}{slot:02}" for day in (1, 2) for slot in range(1, 25)], dtype="S10")
    path = tmp_path / "nycbike1" / "BikeNYC.zip"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w") as zipped:
        zipped.writestr("BikeNYC/NYC14_M16x8_T60_NewEnd.h5", buffer.getvalue())
    return path


@pytest.mark.parametrize(("channels", "planes"), [(None, [0, 1]), (["new"], [0]), (["end"], [1])])
def test_cells_hours_and_channels_keep_their_places(archive, tmp_path, channels, planes):
    series, _ = DataSettings(dataset="nycbike1", root=str(tmp_path), channels=channels).load()
    assert series.times.equals(pd.date_range("2014-04-01 00:00", periods=48, freq="1h"))
    assert series.channels == tuple(channels or ("new", "end"))
    np.testing.assert_array_equal(series.values[:, series.nodes.index("r1c2")], RIDES[:, planes, 1, 2])


@pytest.mark.parametrize(("diagonals", "neighbours"), [(False, {"r0c1", "r1c0"}), (True, {"r0c1", "r1c0", "r1c1"})])
def test_cells_are_linked_with_their_neighbours(archive, tmp_path, diagonals, neighbours):
    series, graph = NycBike1(diagonals).load(tmp_path)
    assert {series.nodes[to] for start, to in graph.edge_index.T if series.nodes[start] == "r0c0"} == neighbours


def test_a_damaged_archive_is_named(archive, tmp_path):
    archive.write_bytes(archive.read_bytes()[:100])
    with pytest.raises(UserError, match=r"BikeNYC\.zip: is not the published archive"):
        NycBike1().load(tmp_path)


@pytest.mark.long
@pytest.mark.realdata
def test_the_weekly_median_equals_pandas_on_the_real_data(shiftcast, real_data):
    data = ["--data.dataset=nycbike1", "--data.channels=[new]", "--data.history=6", "--data.horizon=6"]
    shiftcast("fit", "--model=SeasonalMedian", *data, "--monitor=false", "--run_dir=run")
    domains = metrics_of("run")["domains"]
    assert set(domains) == {"source", "test0", "test1", "test2", "overall"}

    rides = pd.DataFrame(NycBike1().load(real_data)[0].values[..., 0])
    assert rides.shape == (4392, 128)
    train, truth = rides[:2635], rides[3074 + 5 :].replace(0, np.nan)

    def error(train):
        median = train.groupby(train.index % 168).median()
        return np.nanmean(np.abs(truth.to_numpy() - median.loc[truth.index % 168].to_numpy()))

    assert error(train) == pytest.approx(5.26, abs=0.005)
    assert domains["overall"]["by_step"][5]["count"] == truth.count().sum()
    assert domains["overall"]["by_step"][5]["mae"] == pytest.approx(error(train.replace(0, np.nan)), abs=0.02)

"""NetCDF files, as xarray writes them."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from datamodules.errors import UserError

xarray = pytest.importorskip("xarray")
pytest.importorskip("h5netcdf")

DAYS = pd.date_range("2024-01-01", periods=20)
KELVIN = np.random.default_rng(0).normal(280, 2, (20, 4)).round(2)
KELVIN[3, 1] = np.nan
PACKED = {"t2m": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}}


@pytest.fixture
def stations():
    names = ("station", list("abcd"))
    variables = {"t2m": (("station", "time"), KELVIN.T), "wind": (("time", "station"), KELVIN / 50), "name": names}
    return xarray.Dataset(variables | {"height": ("station", [1.0, 2, 3, 4])}, {"time": DAYS})


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_packing_fill_values_and_times(read, stations, tmp_path, engine):
    stations.to_netcdf(path := tmp_path / "weather.nc", engine=engine, encoding=PACKED)
    series = read(path)
    assert (list(series.times), series.nodes, series.channels) == (list(DAYS), tuple("abcd"), ("t2m", "wind"))
    assert_allclose(series.values, np.stack([KELVIN, KELVIN / 50], 2), rtol=1e-6)
    assert read(path, key="wind").channels == ("wind",)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(UserError, match="truncated"):
        read(path)


def test_grid_by_the_hour_is_in_utc(read, tmp_path):
    hours = pd.date_range("2024-01-01", periods=20, freq="h")
    coordinates = {"time": hours, "lat": np.float32([50.1, 50.2]), "lon": [7.5, 8.5], "level": 2}
    grid = xarray.Dataset({"t2m": (("time", "lat", "lon"), KELVIN.reshape(20, 2, 2))}, coordinates)
    grid.to_netcdf(path := tmp_path / "grid.nc", engine="h5netcdf")
    series = read(path, timezone="Europe/Berlin")
    assert (series.nodes, series.times[0].hour) == (("50.1/7.5", "50.1/8.5", "50.2/7.5", "50.2/8.5"), 1)
    assert_allclose(series.values, KELVIN[..., None], rtol=1e-6)


def test_what_cannot_be_read_is_named(read, stations, tmp_path, monkeypatch):
    model_days = ("time", np.arange(20), {"units": "days since 2024-01-01", "calendar": "360_day"})
    stations.assign_coords(time=model_days).to_netcdf(path := tmp_path / "climate.nc", engine="h5netcdf")
    with pytest.raises(UserError, match="calendar"):
        read(path)
    stations.drop_vars("time").rename(time="record").to_netcdf(undated := tmp_path / "rows.nc", engine="scipy")
    with pytest.raises(UserError, match="None of the dimensions"):
        read(undated)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(UserError, match="pip install xarray h5netcdf"):
        read(path)

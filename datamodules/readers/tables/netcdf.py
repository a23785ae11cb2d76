"""Read a NetCDF file through xarray, which undoes its packing, fill values and counted times."""

import warnings
from collections.abc import Hashable
from typing import Any

import pandas as pd

from datamodules.errors import some
from datamodules.readers.ids import clean_id, word
from datamodules.readers.names import TIME
from datamodules.readers.source import Source

_UNWRITTEN = 9.9e36  # NetCDF's own fill value, which no attribute names


def read_netcdf(source: Source) -> pd.DataFrame:
    """A long table of the variable that the key names, or else of the largest and all that share its dimensions."""
    try:
        import h5netcdf  # noqa: F401
        import xarray
    except ImportError:
        fix = "Run `pip install xarray h5netcdf`, which is the extra shiftcast[netcdf]."
        raise source.error("Reading NetCDF needs xarray.", fix) from None
    with source.parsing("NetCDF file"), source.stream() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about conventions that xarray settles itself
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        stream.seek(0)
        data = xarray.open_dataset(stream, engine=engine, decode_times=False, decode_coords="all")
        names = sorted(str(name) for name in data.data_vars if data[name].dtype.kind in "biuf" and data[name].ndim)
        key = source.key
        name = source.choose(names if key else sorted(names, key=lambda n: -data[n].size)[:1], key, "variable")
        dims = data[name].dims
        chosen = [name] if key else [each for each in names if set(data[each].dims) == set(dims)]
        if others := [each for each in names if each not in chosen and not key]:
            source.note(f"Left out the variables {some(others)}, which have other dimensions.")
        source.check_cells(data[name].size * (len(chosen) + len(dims)), 32)
        labels = {dim: _labels(data, dim) for dim in dims}
        data = data[chosen].reset_coords([each for each in data[chosen].coords if not data[each].ndim], drop=True)
        try:
            data = xarray.decode_cf(data, decode_times=xarray.coders.CFDatetimeCoder(use_cftime=False))
        except ValueError:
            fix = "Save them as days or hours since a date, in the standard calendar."
            raise source.error("The times are in units or in a calendar that no real date follows.", fix) from None
        timed = [dim for dim in dims if data[dim].dtype.kind in "mM" or TIME.fullmatch(word(str(dim)))]
        if not timed:
            fix = "Give one of them a coordinate of dates, or name it time."
            raise source.error(f"None of the dimensions of {name!r} holds times: {some(dims)}.", fix)
        spatial = [dim for dim in dims if dim not in timed]
        frame = data.assign(data[chosen].where(abs(data[chosen]) < _UNWRITTEN)).to_dataframe(timed + spatial)
    frame = frame.reset_index()
    if dates := list(frame.select_dtypes("datetime")):  # what else runs along the times, such as a lead, is no reading
        frame = frame.drop(columns=[c for c in frame if set(data[c].dims) <= set(timed) and c not in dates + chosen])
    if any((frame[column] != frame[column].dt.normalize()).any() for column in dates):
        frame = frame.assign(**{column: frame[column].dt.tz_localize("UTC") for column in dates})
    if spatial:
        ids = ["/".join(parts) for parts in pd.MultiIndex.from_product([labels[dim] for dim in spatial])]
        frame = frame.drop(columns=spatial if len(spatial) == 1 else []).assign(node=ids * (len(frame) // len(ids)))
    return frame


def _labels(data: Any, dim: Hashable) -> list[str]:
    """A dimension's ids: those of a variable of names along it, or its own coordinate."""
    along = [each for each in data.variables.values() if each.dims == (dim,)]
    marked = [each for each in along if each.attrs.get("cf_role") == "timeseries_id"]
    texts = [each for each in along if each.dtype.kind in "OSU" and dim not in data.coords]
    return [clean_id(label) for label in next(iter(marked + texts), data[dim]).to_numpy()]

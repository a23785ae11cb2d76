"""Read HDF5 files with h5py. pandas' own reader unpickles their attributes, which can run code."""

import mmap
import re
import struct
from datetime import date, timedelta, timezone
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from datamodules.readers.ids import clean_id
from datamodules.readers.source import Source

_NETCDF = {"_NCProperties", "_Netcdf4Dimid", "_FillValue", "scale_factor"}
_CONVERT = "In a Python session, if you trust the file: pandas.read_hdf(path).to_parquet('series.parquet')."


def read_hdf(source: Source) -> dict[str, Any] | None:
    """The file's pandas frames if it has any, else its arrays. A NetCDF file is only checked, and marked as one."""
    with source.parsing("HDF5 file"), source.stream() as stream, h5py.File(stream, "r") as file:
        on_disk = isinstance(source.content, Path)
        _check_heaps(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) if on_disk else source.content)
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)  # this follows no links to other files
        items = {clean_id(name) if isinstance(name, bytes) else name: item for name, item in items.items()}
        datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        source.check_unpacked(sum(item.nbytes for item in datasets.values()), source.size)
        source.check_cells(sum(item.size or 0 for item in datasets.values()), 8)
        for name, item in datasets.items():
            if item.is_virtual or item.external:
                raise source.error("The data are stored in other files.", "Save them in one file.", f"key {name!r}")
            if isinstance(kind := item.id.get_type(), h5py.h5t.TypeVlenID) and kind.encode()[3] % 16:
                raise ValueError(f"{name!r} is neither text nor a sequence")  # the library would crash on it
            plist = item.id.get_create_plist()
            if not all(h5py.h5z.filter_avail(plist.get_filter(i)[0]) for i in range(plist.get_nfilters())):
                raise source.error("The data are compressed with a plug-in, such as Blosc.", _CONVERT, f"key {name!r}")
        if any(_NETCDF & set(item.attrs) for item in (file, *datasets.values())):
            if file.visititems_links(lambda _, link: isinstance(link, h5py.ExternalLink) or None):
                raise source.error("The data are stored in other files.", "Save them in one file.")
            source.kind = "netcdf"
            return None
        frames = [name for name, item in items.items() if "pandas_type" in item.attrs]
        if frames:
            return {name: _frame(source, name, _text(items[name], "pandas_type"), datasets) for name in frames}
        return {name: np.asarray(item[()]) for name, item in datasets.items()}


def _check_heaps(data: bytes | mmap.mmap) -> None:
    """Refuse a global heap, where texts and NetCDF's dimensions lie, whose entries do not lead to its end.

    The HDF5 library would walk it for ever, in C, where nothing can interrupt it.
    """
    end = 0
    while (start := data.find(b"GCOL\x01\0\0\0", end)) >= 0:
        at, end = start + 16, start + max(16, *struct.unpack_from("<Q", data, start + 8))
        while at + 16 <= end:
            number, size = struct.unpack_from("<H6xQ", data, at)
            step = 16 + (size + 7) // 8 * 8 if number else size  # entry 0 is the free space, with its own header
            if not 0 < step <= end - at:
                raise ValueError("an entry of a heap has an impossible size")
            at += step


def _text(item: Any, attribute: str) -> str:
    value = item.attrs.get(attribute, "")
    return value.decode("latin1") if isinstance(value, bytes) else str(value)


def _plain(item: Any) -> np.ndarray:
    """A dataset in a type that Arrow has: in this machine's byte order, and no wider than float64."""
    wide = item.dtype.kind == "f" and item.dtype.itemsize > 8
    return item[()].astype(np.float64 if wide else item.dtype.newbyteorder("="), copy=False)


def _frame(source: Source, key: str, kind: str, datasets: dict[str, Any]) -> pd.DataFrame:
    """A frame in pandas' fixed format: `axis0` has the columns, `axis1` the index, and blocks the values."""
    parts = {name.removeprefix(f"{key}/"): item for name, item in datasets.items() if name.startswith(f"{key}/")}
    blocks = [name.removesuffix("values") for name in parts if re.fullmatch(r"block\d+_values", name)]
    plain = kind == "frame" and {"axis0", "axis1"} <= parts.keys()
    if not plain or any(parts[f"{block}values"].dtype.kind not in "biuf" for block in blocks):
        cause = "Only frames of numbers in pandas' fixed format, with one level of labels, can be read safely."
        raise source.error(cause, _CONVERT, f"key {key!r}")
    columns = {}
    for block in blocks:
        stored = parts[f"{block}values"]
        values = _plain(stored).T if stored.attrs.get("transposed", True) else _plain(stored)
        for name, cells in zip(_labels(source, parts[f"{block}items"]), values, strict=True):
            columns[name] = _dates(source, stored, cells, _text(stored, "value_type"))
    names = _labels(source, parts["axis0"])
    if names.has_duplicates:
        raise source.error("Two columns have the same name.", "Rename one of them.", f"key {key!r}")
    return pd.DataFrame({name: columns[name] for name in names}).set_axis(_labels(source, parts["axis1"]))


def _labels(source: Source, axis: Any) -> pd.Index:
    if axis.dtype.kind == "O" or "Period" in _text(axis, "index_class") or _text(axis, "index_class") == "period":
        raise source.error("The labels are pickled objects or periods.", _CONVERT, f"key {axis.name!r}")
    labels = _plain(axis)
    if labels.dtype.kind == "S":
        return pd.Index([label.decode() for label in labels])
    return pd.Index(_dates(source, axis, labels, _text(axis, "kind")))


def _dates(source: Source, item: Any, numbers: np.ndarray, kind: str) -> Any:
    """The numbers as the dates or durations that they stand for, if they do."""
    if kind == "date":
        return (numbers - date(1970, 1, 1).toordinal()).astype("datetime64[D]")
    found = re.match(r"(datetime64|timedelta64)(?:\[(s|ms|us|ns))?", kind)
    if not found:
        return numbers
    times = pd.Index(numbers.astype(f"{found[1]}[{found[2] or 'ns'}]"))
    zone = _text(item, "tz")
    if zone in ("", "N."):  # the second is a pickled None
        return times
    return times.tz_localize("UTC").tz_convert(_zone(source, zone))


def _zone(source: Source, stored: str) -> str | timezone:
    """pandas stores a zone by its name, and pickles UTC and fixed offsets, whose numbers are read off the text."""
    if "\n" not in stored:
        return re.sub(r"^dateutil/(.*zoneinfo/)?", "", stored)
    if found := re.search(r"timedelta\n(?:p\d+\n)?\(I(-?\d+)\nI(\d+)\n", stored):
        return timezone(timedelta(int(found[1]), int(found[2])))
    if found := re.search(r"FixedOffset\n(?:p\d+\n)?\(I(-?\d+)\n", stored):
        return timezone(timedelta(minutes=int(found[1])))
    if "utc" not in stored.lower() and getattr(source.options, "timezone", "") is None:
        fix = "Name it, as in --data.timezone Europe/Paris."
        raise source.error("The file's time zone is a pickled object, which is not read.", fix)
    return "UTC"

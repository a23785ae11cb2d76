"""Named arrays from .npy, .npz, HDF5 and pickle files."""

import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from datamodules.readers.ids import clean_id, word
from datamodules.readers.opening.pickles import read_pickle
from datamodules.readers.source import Source

ARRAY_KINDS = ("npy", "npz", "hdf", "pickle")
NODE_KEYS = r"nodes?|node_(ids?|names?)|ids?|sensors?|sensor_ids?|stations?|bus(es)?|columns"


def read_arrays(source: Source) -> dict[str, Any] | None:
    """The file's arrays, or None if it proves to be NetCDF. A .npy file on disk is mapped, not read."""
    if source.kind == "pickle":
        return read_pickle(source, source.read())
    if source.kind == "hdf":
        from datamodules.readers.opening.hdf import read_hdf

        return read_hdf(source)
    with source.parsing("NumPy file"), source.stream() as stream:
        if source.kind == "npy":
            return {"array": _read_npy(source, stream, source.size, isinstance(source.content, Path))}
        archive = zipfile.ZipFile(stream)
        return {
            member.filename.removesuffix(".npy"): _read_npy(source, archive.open(member), member.file_size, False)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }


def _read_npy(source: Source, stream: IO[bytes], size: int, mapped: bool) -> np.ndarray:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(stream)[0] == 1 else formats.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return next(iter(read_pickle(source, stream.read()).values()))
    cells = int(math.prod(shape))
    if cells * dtype.itemsize > size - stream.tell():
        raise ValueError(f"it is too short for an array of shape {shape}")
    source.check_cells(cells, 0 if mapped else dtype.itemsize)
    if mapped and cells:
        return np.load(source.content, mmap_mode="r")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def pop_vector(arrays: dict[str, Any], pattern: str, dimensions: tuple[int, ...] = (1,)) -> np.ndarray | None:
    """Take out the array of labels whose name matches."""
    for name, array in arrays.items():
        if re.fullmatch(pattern, word(name.rsplit("/", 1)[-1])) and array.ndim in dimensions:
            return arrays.pop(name)
    return None


def as_ids(source: Source, labels: np.ndarray, what: str) -> tuple[str, ...]:
    names = tuple(clean_id(label) for label in labels.tolist())
    if len(set(names)) < len(names) or "" in names:
        name = next(name for index, name in enumerate(names) if not name or name in names[:index])
        raise source.error(f"The {what} {name!r} is blank or repeated.", f"Give each {what} a name of its own.")
    return names


def as_floats(source: Source, array: np.ndarray, name: str, dtype: type[np.floating]) -> np.ndarray:
    """The array itself if it has this type already."""
    if array.dtype == dtype:
        return array
    source.check_cells(array.size, np.dtype(dtype).itemsize)
    try:
        if array.dtype.kind in "biufO":
            with np.errstate(over="ignore"):
                return np.asarray(array).astype(dtype, order="C")
    except (TypeError, ValueError):
        pass
    raise source.error(f"The array holds {array.dtype} values, not numbers.", "Save it as float32.", f"array {name!r}")

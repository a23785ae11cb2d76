"""Readings from arrays, with the labels saved beside them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.offsets import needs_float64
from datamodules.readers.cells.times import from_numbers, from_texts
from datamodules.readers.ids import clean_id, listed, positions
from datamodules.readers.opening.arrays import NODE_KEYS, as_floats, as_ids, pop_vector
from datamodules.readers.options import SeriesOptions
from datamodules.readers.reshape.readings import Readings
from datamodules.readers.source import Source

_AXES = ("trajectory", "time", "node", "channel")
_USUAL = {
    1: ["time"],
    2: ["time,node", "node,time"],
    3: ["time,node,channel", "trajectory,time,node"],
    4: ["trajectory,time,node,channel"],
}
_MAIN = ("data", "values", "series", "readings", "trajectories")


def array_readings(source: Source, arrays: dict[str, Any], options: SeriesOptions) -> Readings:
    """Read the one array of readings among `arrays`."""
    labels = {
        "time": pop_vector(arrays, r"times?|timestamps?|t|dates?|datetimes?", (1, 2)),
        "node": pop_vector(arrays, NODE_KEYS),
        "channel": pop_vector(arrays, r"channels?|channel_names|features|feature_names|variables"),
        "trajectory": pop_vector(arrays, r"trajector(y|ies)(_ids?|_names?)?|runs?"),
    }
    names = [name for name, array in arrays.items() if array.ndim > 1] or [n for n, a in arrays.items() if a.ndim]
    if options.key is None:
        names = [name for name in names if name in _MAIN] or names
    name = source.choose(names, options.key if len(arrays) > 1 or source.kind == "npz" else None, "array", "key")
    array = arrays[name]
    if not array.size:
        raise source.error(f"The array of shape {array.shape} is empty.", "Export the data again.", f"array {name!r}")
    axes = _find_axes(source, array.shape, labels, options.axes, runs=name == "trajectories")
    sizes = _sizes(array.shape, axes)
    source.note(f"Read the array of shape {array.shape} as [{', '.join(axes)}] (see --data.axes).")
    ordered = array.transpose(sorted(range(array.ndim), key=lambda axis: _AXES.index(axes[axis])))
    values = as_floats(source, ordered, name, np.float32)
    if values is not ordered and needs_float64(ordered, values):
        values = np.array(as_floats(source, ordered, name, np.float64))
    values = values.reshape(-1, sizes["node"], sizes["channel"])
    markers = [
        float(marker) for marker in listed(options.na_values) if marker.lstrip("-").replace(".", "", 1).isdecimal()
    ]
    if markers:
        values = np.where(np.isin(values, np.array(markers, values.dtype)), np.float32("nan"), values)
    ids = {
        axis: positions(sizes[axis]) if (found := labels[axis]) is None else as_ids(source, found, axis)
        for axis in ("trajectory", "node", "channel")
    }
    channels = ("value",) if labels["channel"] is None and sizes["channel"] == 1 else ids["channel"]
    times = None
    if labels["time"] is not None:
        times = _times(source, labels["time"].ravel(), options)
        times = times[np.arange(len(values)) % len(times)]

    def place(row: int) -> str:
        run, step = divmod(row, sizes["time"])
        return f"trajectory {run}, " * ("trajectory" in axes) + f"time index {step}"

    if "trajectory" not in axes:
        return Readings(values, times, ids["node"], channels, place)
    run_of = np.arange(len(values)) // sizes["time"]
    return Readings(values, times, ids["node"], channels, place, run_of=run_of, runs=ids["trajectory"])


def _sizes(shape: tuple[int, ...], axes: list[str]) -> dict[str, int]:
    return {name: math.prod(size for size, axis in zip(shape, axes, strict=True) if axis == name) for name in _AXES}


def _find_axes(
    source: Source, shape: tuple[int, ...], labels: dict[str, Any], given: str | None, runs: bool
) -> list[str]:
    """The given axes, or the first usual order that the labels' lengths fit."""
    fix = "Name each axis with --data.axes, from trajectory, time, node and channel; a grid is time,node,node."
    choices = [listed(axes) for axes in ([given] if given else _USUAL.get(len(shape), []))]
    if not choices or len(choices[0]) != len(shape) or choices[0].count("time") != 1 or set(choices[0]) - set(_AXES):
        raise source.error(f"The axes of an array of shape {shape} cannot be {given or 'told'}.", fix)
    if runs and not given:
        choices = [axes for axes in choices if "trajectory" in axes] or choices
    known = {axis: found.shape for axis, found in labels.items() if found is not None}
    for axes in choices:
        sizes = _sizes(shape, axes)
        each_run = ("time", (sizes["trajectory"], sizes["time"]))
        if all(size == (sizes[axis],) or (axis, size) == each_run for axis, size in known.items()):
            # [trajectory, time, node] is told from [time, node, channel] by its long last axes.
            if not given and not known and axes == ["time", "node", "channel"] and shape[2] > 12 and shape[1] > 1:
                cause = f"An array of shape {shape} could be time,node,channel or trajectory,time,node."
                raise source.error(cause, fix)
            return axes
    lengths = ", ".join(f"{size[-1]} for {axis}" for axis, size in known.items())
    raise source.error(f"The labels ({lengths}) do not fit the array of shape {shape}.", fix)


def _times(source: Source, stamps: np.ndarray, options: SeriesOptions) -> pd.Index:
    def complain(cause: str, fix: str, index: int) -> UserError:
        return source.error(cause, fix, f"time index {index}")

    if stamps.dtype.kind == "M":
        if np.isnat(stamps).any():
            raise complain("The time is missing.", "Fill it in.", int(np.isnat(stamps).argmax()))
        return pd.DatetimeIndex(stamps.astype("datetime64[us]"))
    if stamps.dtype.kind == "m":
        return from_numbers(source, stamps / np.timedelta64(1, "s"), "seconds", options, complain)
    if stamps.dtype.kind in "iuf":
        exact = stamps.astype(str) if stamps.dtype == np.float32 else stamps  # float32's 0.01 is not float64's
        return from_numbers(source, exact.astype(np.float64), "time", options, complain)
    return from_texts(source, [clean_id(stamp) for stamp in stamps.tolist()], options, complain)

"""Rows of readings from arrays, with the labels saved beside them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.offsets import needs_float64
from datamodules.readers.cells.times import Stamps, parse_times
from datamodules.readers.ids import clean_id, positions
from datamodules.readers.opening.arrays import NODE_KEYS, as_floats, as_ids, pop_vector
from datamodules.readers.read.rows import Rows
from datamodules.readers.source import Source
from datamodules.schema import Layout

AXES = ("trajectory", "time", "node", "channel")


@dataclass(frozen=True, eq=False)
class Arrays:
    """A file's arrays, and apart from them the labels of each axis that has any."""

    source: Source
    arrays: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]
    memo: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source, arrays: dict[str, Any]) -> "Arrays":
        labels = {
            "time": pop_vector(arrays, r"times?|timestamps?|t|dates?|datetimes?", (1, 2)),
            "node": pop_vector(arrays, NODE_KEYS),
            "channel": pop_vector(arrays, r"channels?|channel_names|features|feature_names|variables"),
            "trajectory": pop_vector(arrays, r"trajector(y|ies)(_ids?|_names?)?|runs?"),
        }
        return cls(source, arrays, {axis: found for axis, found in labels.items() if found is not None})

    def complain(self, cause: str, fix: str, index: int) -> UserError:
        return self.source.error(cause, fix, f"time index {index}")

    def stamps(self) -> Stamps:
        stamps = self.labels["time"].ravel()
        if stamps.dtype.kind not in "Mmiuf":
            return [clean_id(stamp) for stamp in stamps.tolist()]
        if (absent := ~np.isfinite(stamps)).any():
            raise self.complain("The time is missing.", "Fill it in.", int(absent.argmax()))
        if stamps.dtype.kind in "Mm":
            return stamps.astype("datetime64[us]") if stamps.dtype.kind == "M" else stamps / np.timedelta64(1, "s")
        return (stamps.astype(str) if stamps.dtype == np.float32 else stamps).astype(float)  # float32's 0.01 differs


def axis_sizes(shape: tuple[int, ...], axes: tuple[str, ...]) -> dict[str, int]:
    return {name: math.prod(size for size, axis in zip(shape, axes, strict=True) if axis == name) for name in AXES}


def array_rows(file: Arrays, layout: Layout) -> Rows:
    source, axes = file.source, layout.axes
    if (array := file.arrays.get(layout.array or "")) is None or array.ndim != len(axes):
        cause = f"The file lacks the array {layout.array!r} of its schema, with the axes {', '.join(axes)}."
        raise source.error(cause, "Give the same arrays as before.")
    sizes = axis_sizes(array.shape, axes)
    ordered = array.transpose(sorted(range(array.ndim), key=lambda axis: AXES.index(axes[axis])))
    values = as_floats(source, ordered, str(layout.array), np.float32)
    if values is not ordered and needs_float64(ordered, values):
        values = np.array(as_floats(source, ordered, str(layout.array), np.float64))
    values = values.reshape(-1, sizes["node"], sizes["channel"])
    if markers := [float(text) for text in layout.na_values if text.lstrip("-").replace(".", "", 1).isdecimal()]:
        values = np.where(np.isin(values, np.array(markers, values.dtype)), np.float32("nan"), values)
    runs, nodes, channels = (
        as_ids(source, file.labels[axis], axis) if axis in file.labels else positions(sizes[axis])
        for axis in ("trajectory", "node", "channel")
    )
    channels = ("value",) if "channel" not in file.labels and len(channels) == 1 else channels
    times = None
    if "time" in file.labels:
        stamps = file.stamps()
        dated = isinstance(stamps, np.ndarray) and stamps.dtype.kind == "M"
        times = pd.DatetimeIndex(stamps) if dated else parse_times(source, stamps, layout.clock, file.complain)
        times = times[np.arange(len(values)) % len(times)]

    def place(row: int) -> str:
        run, step = divmod(row, sizes["time"])
        return f"trajectory {run}, " * ("trajectory" in axes) + f"time index {step}"

    run_of, runs = (np.arange(len(values)) // sizes["time"], runs) if "trajectory" in axes else (None, ())
    return Rows(source, values, times, place, nodes, channels, run_of=run_of, runs=runs).in_local_time(layout.clock)

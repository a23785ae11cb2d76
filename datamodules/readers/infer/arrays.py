"""Which array holds the readings, and what its axes are."""

from dataclasses import replace

import numpy as np

from datamodules.readers.ids import listed
from datamodules.readers.infer.stamps import with_format
from datamodules.readers.options import SeriesOptions
from datamodules.readers.read.arrays import AXES, Arrays, axis_sizes
from datamodules.schema import Clock, Layout, Schema

_USUAL = {
    1: ["time"],
    2: ["time,node", "node,time"],
    3: ["time,node,channel", "trajectory,time,node"],
    4: ["trajectory,time,node,channel"],
}
_MAIN = ("data", "values", "series", "readings", "trajectories")
_FIX = "Name each axis with --data.axes, from trajectory, time, node and channel; a grid is time,node,node."


def infer_array_layout(file: Arrays, flags: SeriesOptions, stored: Schema | None) -> Layout:
    source, arrays, old = file.source, file.arrays, stored.layout if stored else Layout()
    if flags.where or flags.events:
        raise source.error("This file holds arrays, not rows.", "Leave out --data.where and --data.events.")
    names = [name for name, array in arrays.items() if array.ndim > 1] or [n for n, a in arrays.items() if a.ndim]
    if flags.key is None:
        names = [name for name in names if name == old.array] or [name for name in names if name in _MAIN] or names
    name = source.choose(names, flags.key if len(arrays) > 1 or source.kind == "npz" else None, "array")
    if not arrays[name].size:
        raise source.error(f"The array {name!r} of shape {arrays[name].shape} is empty.", "Export the data again.")
    axes = _find_axes(file, name, flags.axes, stored)
    source.note(f"Read the array of shape {arrays[name].shape} as [{', '.join(axes)}] (see --data.axes).")
    clock = replace(old.clock if old.array else Clock(), timezone=flags.timezone)
    if "time" in file.labels and (kind := file.labels["time"].dtype.kind) != "M":
        word = "seconds" if kind == "m" else "time"
        clock = with_format(clock, source, file.stamps(), word, flags, file.complain, old.clock.order)
    return Layout(clock=clock, na_values=tuple(listed(flags.na_values)), array=name, axes=axes)


def _find_axes(file: Arrays, name: str, given: str | None, stored: Schema | None) -> tuple[str, ...]:
    """The given axes; or the stored ones, if they give as many nodes; or the first usual order that fits the labels."""
    source, shape = file.source, np.shape(file.arrays[name])
    choices = [tuple(listed(axes)) for axes in ([given] if given else _USUAL.get(len(shape), []))]
    old = stored.layout.axes if stored and not given else ()
    if stored and len(old) == len(shape) and axis_sizes(shape, old)["node"] == len(stored.nodes):
        choices = [old, *choices]
    elif name == "trajectories" and not given:
        choices = [axes for axes in choices if "trajectory" in axes] or choices
    if not choices or len(choices[0]) != len(shape) or choices[0].count("time") != 1 or set(choices[0]) - set(AXES):
        raise source.error(f"The axes of an array of shape {shape} cannot be {given or 'told'}.", _FIX)
    known = {axis: labels.shape for axis, labels in file.labels.items()}
    for axes in choices:
        sizes = axis_sizes(shape, axes)
        each_run = ("time", (sizes["trajectory"], sizes["time"]))
        if all(size == (sizes[axis],) or (axis, size) == each_run for axis, size in known.items()):
            if not (given or known or axes == old) and axes == AXES[1:] and shape[2] > 12 and shape[1] > 1:
                cause = f"An array of shape {shape} could be time,node,channel or trajectory,time,node."
                raise source.error(cause, "Set --data.axes time,node,channel or --data.axes trajectory,time,node.")
            return axes
    lengths = ", ".join(f"{size[-1]} for {axis}" for axis, size in known.items())
    raise source.error(f"The labels ({lengths}) do not fit the array of shape {shape}.", _FIX)

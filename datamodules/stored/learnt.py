"""Which rows of a table a model's weights have learnt from. No score or backtest may have those as its targets."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from datamodules.info import DataInfo
from datamodules.readings import moments
from datamodules.series import Series
from datamodules.splits.base import Partition
from datamodules.stored.step_marks import Marks, last_time, mark_steps, marked_steps
from datamodules.time.steps import absolute_steps

_UNMARKED = 16  # rows at the end of a stretch, which its marks may miss where readings repeat


def with_steps(info: DataInfo, series: Series, partition: Partition) -> DataInfo:
    """The description of a task, with the marks of its training and validation steps."""
    learnt, held_out = (mark_steps(series, steps) for steps in (partition.train, partition.validation))
    return replace(
        info, learnt=[learnt], held_out=held_out, every_row=bool((partition.validation <= partition.train).all())
    )


def learnt_steps(info: DataInfo, series: Series) -> np.ndarray:
    """bool `[time]`, the steps that a model's weights learnt from."""
    return np.any([_steps(marks, info, series) for marks in info.learnt], axis=0)


def seen_steps(info: DataInfo, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The steps that the weights learnt from, and the others that chose them in validation."""
    learnt = learnt_steps(info, series)
    return learnt, _steps(info.held_out, info, series) & ~learnt


def first_step(info: DataInfo, series: Series) -> int | None:
    """The absolute step of an undated table's first row, whose own number may begin anew in every file.

    A table that runs past the end of validation is placed by those rows, and one with no known row follows on.
    """
    until = info.held_out.get("until")
    if series.dated or series.trajectories is not None or not isinstance(until, float):
        return None
    own, end = absolute_steps(pd.Index([float(series.times[0]), until]), series.frequency).tolist()
    if "groups" not in info.held_out or own > end:
        return own
    if not (held_out := _steps(info.held_out, info, series)).any():
        return own if learnt_steps(info, series).any() else end + 1
    placed = end - int(np.flatnonzero(held_out)[-1])
    return own if held_out[-1] or 0 <= placed - own <= _UNMARKED else placed


def trained_on_just(info: DataInfo, series: Series, partition: Partition, missing: float | None) -> bool:
    """Whether the weights learnt from this partition's training steps, and from nothing else."""
    if partition.source_nodes is not None:
        series = series.select_nodes(partition.source_nodes)
    if len(info.learnt) > 1 or series.nodes != info.nodes or not partition.train.any():
        return False
    if (until := info.learnt[0].get("until")) not in (None, last_time(series, partition.train)):
        return False
    if isinstance(until, str) and not info.held_out:  # fine-tuning in format 2 kept the first model's statistics
        return True
    found = moments(series.values, missing, partition.train)
    read = found.count > 0
    return bool(read.any() and np.array_equal(found.mean.astype(np.float32)[read], info.node_mean.cpu().numpy()[read]))


def unrecorded(info: DataInfo) -> list[str]:
    """A warning for a checkpoint that cannot tell its training rows from others."""
    warning = (
        "This checkpoint of an earlier version does not record which rows it learnt from, and does not recognise "
        "this table. Every row is taken as new, so give none that it was trained on."
    )
    return [] if all(marks.get("until") is not None or "groups" in marks for marks in info.learnt) else [warning]


def after_training(before: DataInfo, now: DataInfo) -> dict[str, Any]:
    """The fields that say what weights have learnt, once those of `before` go on to train on the task `now`."""
    same = len(before.learnt) == 1 and before.node_mean.cpu().equal(now.node_mean)
    if before.nodes != now.nodes:
        earlier = [{"network": before.nodes} | marks for marks in before.learnt]
    else:
        earlier = [] if same and not before.held_out else before.other_marks(now)
    return {"learnt": [*earlier, *now.learnt], "held_out": now.held_out, "every_row": now.every_row}


def _steps(marks: Marks, info: DataInfo, series: Series) -> np.ndarray:
    """Another network shares no row with training, whatever its times."""
    nodes = marks.get("network", info.nodes)
    related = series.nodes == nodes or not set(series.nodes).isdisjoint(nodes)
    return marked_steps(marks if related else {}, series)

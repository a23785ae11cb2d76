"""Marks by which some steps of a series, such as those of training, are known again in any table.

Dated steps are known by their times. Others have numbers that begin anew in every file and trajectory, so they are
known by their readings: by digests of the stretches of rows that they make up. Marks are tensors and plain values.
Where neither will do, as for a table that lacks some of the nodes, every step `until` the last counts as marked.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from datamodules.series import Series

Marks: TypeAlias = dict[str, Any]

_MOST_NODES, _LONGEST = 64, 64  # of a digest
_ALONE, _DISTINCT, _MANY_STEPS = 4, 0.99, 20_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def mark_steps(series: Series, steps: np.ndarray) -> Marks:
    """The marks of `steps`, which is bool `[time]`."""
    firsts, ends = np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2).T
    until: Marks = {"until": last_time(series, steps)}
    if series.dated and series.trajectories is None:
        clock = _clock(series.times)
        return until | {"firsts": torch.from_numpy(clock[firsts]), "lasts": torch.from_numpy(clock[ends - 1])}
    shortest = min((ends - firsts).min(initial=_LONGEST), np.unique(series.run_start, return_counts=True)[1].min())
    many, few = (np.unique(np.linspace(0, len(series.nodes) - 1, most).astype(int)) for most in (_MOST_NODES, _ALONE))
    groups = [many, *(few[:, None] if len(many) > 1 else ())]  # single nodes still tell where others were revised
    found = (_group_marks(series, steps, nodes, int(shortest), required=nodes is many) for nodes in groups)
    return until | {"groups": [each for each in found if each]}


def _group_marks(series: Series, steps: np.ndarray, nodes: np.ndarray, longest: int, required: bool) -> Marks:
    """The digests of some nodes' stretches, which are long enough not to recur by chance."""
    rows, run_start, length = _row_digests(series, nodes), series.run_start, 1
    while len(np.unique(found := _stretches(rows, run_start, length)[0])) < _DISTINCT * len(found):
        if 2 * (length := 2 * length) > longest:
            if not required:
                return {}
            break
    long = steps.sum() > _MANY_STEPS  # then stretches that lie end to end will do
    digests, starts = _stretches(rows, run_start, length := min(max(2 * length, 16 * bool(long)), longest))
    total = np.append(0, steps.cumsum())
    inside = total[starts + length] - total[starts] == length
    _, position, counts = np.unique(digests, return_inverse=True, return_counts=True)
    kept = inside & (counts[position] == 1)
    if long:
        at = starts[kept]
        kept[kept] = (at % length == 0) | (np.diff(at, prepend=-2) > 1) | (np.diff(at, append=len(rows) + 1) > 1)
    return {
        "nodes": tuple(series.nodes[i] for i in nodes),
        "length": length,
        "digests": torch.from_numpy(digests[kept]),
    }


def marked_steps(marks: Marks, series: Series) -> np.ndarray:
    """bool `[time]`, the steps of a series that have these marks."""
    if "firsts" in marks and series.dated:
        clock = _clock(series.times)
        firsts, lasts = (np.sort(marks[end].cpu().numpy()) for end in ("firsts", "lasts"))
        return np.searchsorted(firsts, clock, "right") > np.searchsorted(lasts, clock, "left")
    position = {node: i for i, node in enumerate(series.nodes)} if "groups" in marks else {}
    if not (groups := [each for each in marks.get("groups", ()) if position.keys() >= set(each["nodes"])]):
        return _up_to(marks.get("until"), series)
    change = np.zeros(len(series) + 1, int)
    for group in groups:
        rows = _row_digests(series, np.array([position[node] for node in group["nodes"]]))
        digests, starts = _stretches(rows, series.run_start, group["length"])
        starts = starts[np.isin(digests, group["digests"].cpu().numpy())]
        change[starts] += 1
        change[starts + group["length"]] -= 1
    return change.cumsum()[:-1] > 0


def first_time(marks: Marks) -> pd.Timestamp | None:
    """The local time of the first of some dated steps, where the marks hold it."""
    return pd.Timestamp(int(marks["firsts"][0]), unit="us") if len(marks.get("firsts", ())) else None


def last_time(series: Series, steps: np.ndarray) -> str | float | None:
    """The time of the last of some steps. Trajectories share no one clock, and have none."""
    if series.trajectories is not None or not steps.any():
        return None
    last = series.times[np.flatnonzero(steps)[-1]]
    return str(last) if series.dated else float(last)


def _up_to(last: str | float | None, series: Series) -> np.ndarray:
    """The steps that are not after `last`. Where one side has no zone, the clocks are compared."""
    times = series.times
    if last == np.inf:
        return np.ones(len(times), bool)
    if isinstance(last, str) and series.dated:
        end = pd.Timestamp(last)
        return np.asarray(times <= end if times.tz and end.tz else times.tz_localize(None) <= end.tz_localize(None))
    if isinstance(last, float) and not series.dated:
        return np.asarray(times <= last)
    return np.zeros(len(times), bool)


def _clock(times: pd.Index) -> np.ndarray:
    """Local times in microseconds. A trained model's series is in its own zone, or in none."""
    return times.tz_localize(None).as_unit("us").asi8


def _row_digests(series: Series, nodes: np.ndarray) -> np.ndarray:
    cells = np.nan_to_num(series.values[:, nodes], nan=np.pi).astype(np.float32).reshape(len(series), -1) + 0  # no -0
    return _digest(np.ascontiguousarray(cells).view(np.uint32).T, len(series))


def _stretches(rows: np.ndarray, run_start: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The digest of every `length` rows within one trajectory, and where they start."""
    starts = np.flatnonzero(np.arange(len(rows)) - run_start >= length - 1) - (length - 1)
    return _digest((rows[starts + i] for i in range(length)), len(starts)).view(np.int64), starts


def _digest(parts: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Stored marks hold these numbers, so the mixing must never change."""
    found = np.zeros(count, np.uint64)
    for part in parts:
        found = (found + part + np.uint64(1)) * _MIXER
        found ^= found >> np.uint64(32)
    return found

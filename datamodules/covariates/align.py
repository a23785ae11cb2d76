"""Match a covariate's own times and nodes to those of a series, without reading ahead.

Times are worked on as float64 ticks: microseconds for dates, or else the numbers themselves.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal, Self

import numpy as np
import pandas as pd

from datamodules.covariates.covariate import NO_EVENT, Covariate, Mark
from datamodules.errors import UserError
from datamodules.readers.ids import match_ids
from datamodules.readers.source import flag
from datamodules.series import Series
from datamodules.time.clock import extend, step_seconds
from datamodules.time.trajectories import Trajectories

_DAY = 86_400e6
_MONTHS = re.compile(r"(\d*)M([SE])")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The steps to find values for: each trajectory's own, followed by `horizon` more.

    Attributes:
        runs: The times of each trajectory, by its name.
        starts: Each trajectory's first step in the series.
    """

    runs: dict[str, pd.Index]
    starts: np.ndarray
    frequency: str | float
    horizon: int

    @classmethod
    def of(cls, series: Series, times: pd.Index | None = None) -> "Timeline":
        """`times` are the series' own followed by those of the horizon. By default there is no horizon."""
        times = series.times if times is None else times
        horizon, runs = len(times) - len(series), series.trajectories or Trajectories(("",), np.zeros(1, int))
        parts = [extend(times[start:end], series.frequency, horizon) for start, end in pairwise(runs.starts)]
        parts.append(times[runs.starts[-1] :])
        return cls(dict(zip(runs.names, parts, strict=True)), runs.starts, series.frequency, horizon)

    def places(self, origins: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Where the steps `[origin, offset]` lie when the trajectories, with their horizons, are laid end to end."""
        return (origins + self.horizon * (np.searchsorted(self.starts, origins, "right") - 1))[:, None] + offsets

    def time(self, place: int) -> object:
        run = np.searchsorted(firsts := self.starts + self.horizon * np.arange(len(self.starts)), place, "right") - 1
        return list(self.runs.values())[run][place - firsts[run]]


@dataclass(frozen=True, eq=False)
class Aligned:
    """A covariate for some steps and nodes, as indices into its own values.

    Attributes:
        values: `[row, column]`. These are the covariate's own, unless several of its rows make one step.
        rows: The row of each place of the timeline, or -1. None for a static covariate.
        columns: The column of each node, or -1. None if the columns are the nodes already, or one is for all.
        blank: What a missing value is taken as; NaN if it is unknown.
    """

    values: np.ndarray
    rows: np.ndarray | None
    columns: np.ndarray | None
    blank: float = np.nan

    def select_nodes(self, index: np.ndarray) -> Self:
        """A covariate that has a column for each node, for some of the nodes."""
        return replace(self, columns=index if self.columns is None else self.columns[index])

    def at(self, places: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """A new array `[*places.shape, node or 1]`, NaN where missing, as it is known at the places `origins`."""
        found = self._find(places, origins)
        return found if np.isnan(self.blank) else np.nan_to_num(found, copy=False, nan=self.blank)

    def _find(self, places: np.ndarray, origins: np.ndarray) -> np.ndarray:
        return self._take(np.zeros_like(places) if self.rows is None else self.rows[places])

    def _take(self, rows: np.ndarray) -> np.ndarray:
        found = self.values[rows] if self.columns is None else self.values[rows[..., None], self.columns]
        found[rows < 0] = np.nan
        if self.columns is not None:
            found[..., self.columns < 0] = np.nan
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class AlignedIssues(Aligned):
    """The same for a covariate with issue times, whose rows are sorted by valid time and then by issue.

    Attributes:
        keys: For each row, the rank of its valid time times `issues`, plus the rank of its issue.
        issues: How many issues there are.
        spans: `[2, place]`: the rank of the first valid time that makes each step, and the one after the last.
        known: `[place]`: how many issues are known there.
        combine: How several valid times make one step.
    """

    keys: np.ndarray
    issues: int
    spans: np.ndarray
    known: np.ndarray
    combine: Literal["last", "sum", "mean"]

    def _find(self, places: np.ndarray, origins: np.ndarray) -> np.ndarray:
        first, end = self.spans[:, places]
        total, count = np.zeros((2, 1), np.float32)
        for valid in (first + each for each in range((end - first).max(initial=1))):
            rows = np.searchsorted(self.keys, valid * self.issues + self.known[origins]) - 1
            values = self._take(np.where((valid < end) & (self.keys[rows] // self.issues == valid), rows, -1))
            there = ~np.isnan(values)
            total, count = np.where(there, values + total * (self.combine != "last"), total), count + there
        return np.where(count > 0, total / (count.clip(1) if self.combine == "mean" else 1), np.nan)


def align(covariate: Covariate, timeline: Timeline, nodes: Sequence[str]) -> Aligned:
    """The covariate at each step of a timeline and each of some nodes."""
    columns = None if covariate.nodes in (None, nodes) else columns_of(covariate.nodes, tuple(nodes))
    blank = np.nan if covariate.fill != "zero" else (covariate.categories or (NO_EVENT,)).index(NO_EVENT)
    if (own := covariate.times) is None:
        return Aligned(covariate.values, None, columns, blank)
    if covariate.issued is not None:
        (ranks, valid), (issue, issued) = (pd.factorize(each, sort=True) for each in (own, covariate.issued))
        return AlignedIssues(
            *(covariate.values, None, columns, blank),
            keys=ranks * len(issued) + issue,
            issues=len(issued),
            spans=np.hstack([_ranges(covariate, valid, times, timeline.frequency) for times in timeline.runs.values()]),
            known=np.hstack([_count_known(covariate, issued, times, timeline) for times in timeline.runs.values()]),
            combine="last" if covariate.categories is not None else "sum" if covariate.fill == "zero" else "mean",
        )
    runs = covariate.trajectories or Trajectories(("",), np.zeros(1, int))
    limits = dict(zip(runs.names, zip(runs.starts, [*runs.starts[1:], len(own)], strict=True), strict=True))
    ranges = []
    for name, times in timeline.runs.items():
        start, end = limits.get(name if covariate.trajectories else "", (0, 0))
        found = _ranges(covariate, own[start:end], times, timeline.frequency) if end else np.zeros((2, len(times)), int)
        ranges.append(start + found)
    first, end = np.concatenate(ranges, axis=1)
    if (end - first).max() <= 1:
        return Aligned(covariate.values, np.where(end > first, first, -1), columns, blank)
    return Aligned(_combined(covariate, first, end), np.arange(len(first)), columns, blank)


@lru_cache(maxsize=16)
def columns_of(ids: tuple[str, ...], nodes: tuple[str, ...]) -> np.ndarray:
    """The position of each node among some ids, or -1."""
    found, columns = match_ids(ids, nodes), np.full(len(nodes), -1)
    columns[found[found >= 0]] = np.flatnonzero(found >= 0)
    return columns


def _ranges(covariate: Covariate, own: pd.Index, times: pd.Index, frequency: str | float) -> np.ndarray:
    """`[2, step]`: the first of the rows that make each step, and the one after the last."""
    own, times = _on_one_clock(covariate.name, own, times)
    stamps, ticks, dated = _ticks(own), _ticks(times), isinstance(times, pd.DatetimeIndex)
    step = float(np.median(np.diff(ticks))) if len(ticks) > 2 else _size(frequency)
    by_date, own_by_date = (dated and each.tz is None and each.is_normalized for each in (times, own))
    own_step = _DAY * own_by_date
    if covariate.frequency is not None and covariate.fill != "zero":
        own_step = _size(covariate.frequency)
    # Unless the user says what a time marks, a past covariate is read with the meaning that reveals least.
    mark = covariate.mark or ("end" if covariate.kind == "past" else "start")
    moment = 1.0 if dated else 1e-6 * step
    start, end = _spans(times, frequency, step, mark, _DAY if by_date else moment, moment)
    overlap = stamps[(stamps >= ticks[0]) & (stamps <= ticks[-1])]
    if covariate.frequency == frequency and len(overlap) and np.isin(overlap, ticks).all():
        first, last = np.searchsorted(stamps, ticks), np.searchsorted(stamps, ticks, "right")
    elif own_step < 1.15 * step and (by_date or not own_by_date):
        first, last = np.searchsorted(stamps, start), np.searchsorted(stamps, end)
    else:
        own_frequency = covariate.frequency if own_step > _DAY else None
        unit = _DAY if own_by_date else moment
        own_start, own_end = _spans(own, own_frequency, own_step, covariate.mark or "start", unit, moment)
        if covariate.kind == "past":  # a row is known once it has ended, and counts until the next should have
            last = np.searchsorted(own_end, end + moment / 2, "right")
            due = _spans_end(own_end, own_frequency, own_step)
            fresh = end + moment / 2 < due[last - 1]
        else:
            last = np.searchsorted(own_start, middle := (start + end) / 2, "right")
            fresh = middle < own_end[last - 1]
        first = last - (fresh & (last > 0))
    return np.stack([np.minimum(first, (last - 1).clip(0)) if covariate.fill == "hold" else first, last])


def _count_known(covariate: Covariate, issued: pd.Index, times: pd.Index, timeline: Timeline) -> np.ndarray:
    """How many of the ascending issues are known at each step. Over the horizon, no more than at the last reading."""
    dated = isinstance(times, pd.DatetimeIndex)
    if dated and (issued.tz is not None or times.tz is not None):
        if times.tz is None:
            raise _no_zone(covariate.name, issued)
        if issued.tz is None or times.is_normalized:
            local = issued if issued.tz is None else issued.tz_convert(times.tz).tz_localize(None)
            issued, times = local, times.tz_localize(None)
    step = float(np.median(np.diff(_ticks(times)))) if len(times) > 2 else _size(timeline.frequency)
    moment = 1.0 if dated else 1e-6 * step
    unit = _DAY if dated and times.tz is None and times.is_normalized else moment
    end = _spans(times, timeline.frequency, step, covariate.mark or "end", unit, moment)[1]
    return np.searchsorted(np.maximum.accumulate(_ticks(issued)), np.minimum(end, end[-1 - timeline.horizon]))


def _spans(
    times: pd.Index, frequency: str | float | None, step: float, mark: Mark, unit: float, moment: float
) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of the span that each time names. `unit` is a day if the times are dates alone."""
    if months := _MONTHS.fullmatch(str(frequency)):
        wall, count = times.tz_localize(None).to_numpy().astype("datetime64[M]"), int(months[1] or 1)
        first = wall if months[2] == "S" else wall + 1 - count
        start, end = (each.astype("datetime64[us]").astype(np.float64) for each in (first, first + count))
        return start, end
    ticks = _ticks(times)
    start = ticks + unit - step if mark == "end" else ticks - (0 if moment == 1 else moment)
    return start, start + step


def _spans_end(starts: np.ndarray, frequency: str | float | None, step: float) -> np.ndarray:
    """The end of the span that begins at each tick."""
    if months := _MONTHS.fullmatch(str(frequency)):
        first = starts.astype(np.int64).astype("datetime64[us]").astype("datetime64[M]")
        return (first + int(months[1] or 1)).astype("datetime64[us]").astype(np.float64)
    return starts + step


def _on_one_clock(name: str, own: pd.Index, times: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as instants, or both on the series' wall clock. Dates without a time of day are taken as written."""
    if not isinstance(times, pd.DatetimeIndex) or (own.tz is None and times.tz is None):
        return own, times
    if own.tz is None or (own.is_normalized and len(own) > 1):
        return own.tz_localize(None), times.tz_localize(None)
    if times.tz is None:
        raise _no_zone(name, own)
    if times.is_normalized:
        return own.tz_convert(times.tz).tz_localize(None), times.tz_localize(None)
    return own, times


def _no_zone(name: str, own: pd.Index) -> UserError:
    return UserError(
        f"the times of the covariate {name!r} are in the zone {own.tz}, and those of the series are in none",
        f"give the zone of the series' clock, such as {flag('timezone', str(own.tz))}",
    )


def _ticks(times: pd.Index) -> np.ndarray:
    return (times.as_unit("us").asi8 if isinstance(times, pd.DatetimeIndex) else times.to_numpy()).astype(np.float64)


@lru_cache(maxsize=64)
def _size(frequency: str | float) -> float:
    return float(frequency) if (seconds := step_seconds(frequency)) is None else seconds * 1e6


def _combined(covariate: Covariate, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """One value from each range of rows: the last category, the sum of events, or else the mean."""
    found = np.empty((len(first), covariate.values.shape[1]), np.float32)
    for column, values in enumerate(covariate.values.T):
        known = ~np.isnan(values)
        if covariate.categories is not None:
            latest = np.maximum.accumulate(np.where(known, np.arange(len(values)), -1))[end - 1]
            found[:, column] = np.where((latest >= first) & (end > first), values[latest], np.nan)
            continue
        counts, totals = (np.append(0, each.cumsum(dtype=np.float64)) for each in (known, np.where(known, values, 0)))
        count = np.where(counts[end] > counts[first], counts[end] - counts[first], np.nan)
        found[:, column] = (totals[end] - totals[first]) / (count if covariate.fill != "zero" else 1)
    return found

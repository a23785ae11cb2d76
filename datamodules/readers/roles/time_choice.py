"""Choose among several columns of times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.times import is_utc, read_times
from datamodules.readers.names import TIME, parts_of
from datamodules.readers.roles.verdicts import Role, Roles, Verdict, count, pairs
from datamodules.readers.source import flag
from datamodules.readers.table import Table


def choose_time(roles: Roles, columns: list[int]) -> int:
    """The one time column among several: a constant one, such as the day of export, is not it."""
    table = roles.table
    if len(columns) == 1:
        return columns[0]
    codes = {column: table.distinct(column)[0] for column in columns[:20]}
    most = max(map(count, codes.values()))
    even = {column: found for column, found in codes.items() if 10 * count(found) > most and _is_even(roles, column)}
    codes = even or codes  # readings keep to a step, and the times when they were sent do not
    most = max(map(count, codes.values()))
    best = [column for column in codes if count(codes[column]) == most]
    best = [column for column in best if TIME.fullmatch(table.words[column])] or best
    if len(best) > 1 and all(count(pairs(codes[best[0]], codes[other])) == most for other in best):
        best = _first_of_equals(roles, best)
    if len(best) == 2 and (start := start_and_durations(roles, best)[0]) is not None:
        best = [start]
    if len(best) > 1:
        names = ", ".join(map(table.name, best[:5]))
        raise table.source.error(f"Several columns hold times: {names}.", "Choose with --data.time_column.", "header")
    others = [other for other in codes if 2 * count(codes[other]) > most and not is_utc(table, other)]
    rivals = [other for other in others if count(pairs(codes[best[0]], codes[other])) > most]
    if rivals and not is_utc(table, best[0]):
        fix = " or ".join(flag("time_column", table.title(column)) for column in (best[0], rivals[0]))
        roles.verdicts[best[0]] = Verdict(
            Role.TIME, f"is not alone: {table.name(rivals[0])} has others", False, f"Choose with {fix}."
        )
    return best[0]


def is_uneven(times: pd.DatetimeIndex) -> bool:
    """Whether fewer than half of the gaps between times are about the median one."""
    gaps = np.diff(np.unique(times.asi8))
    return len(gaps) >= 10 and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.2) < 0.5)


def _is_even(roles: Roles, column: int) -> bool:
    times = _some_times(roles, roles.table.select([column]))
    return times is None or not is_uneven(times[0])


def _some_times(roles: Roles, table: Table) -> list[pd.DatetimeIndex] | None:
    """Each column's dates in the first rows that have them all, or None if any is unreadable. Nothing is reported."""
    head = replace(table.rows(slice(2000)), source=replace(table.source, notes=[], warnings=[]))
    head = head.rows(np.flatnonzero(np.all([cells.is_valid().to_numpy() for cells in head.columns], axis=0)))
    try:
        times = [read_times(head, {"time": column}, roles.options) for column in range(head.width) if len(head)]
    except UserError:
        return None
    return times if times and all(isinstance(each, pd.DatetimeIndex) for each in times) else None


def _first_of_equals(roles: Roles, columns: list[int]) -> list[int]:
    """Of columns that tell the same moments, the one in UTC, which has no clock changes, or the start."""
    table = roles.table
    columns = [column for column in columns if is_utc(table, column)] or columns
    starts = [
        c for c in columns if {"start", "begin", "beginning", "from", "von", "beg"} & set(parts_of(table.title(c)))
    ]
    return starts or columns


def start_and_durations(roles: Roles, columns: list[int]) -> tuple[int | None, int]:
    """The one of two columns of times that is hardly ever the later, if any; and how many differences they have."""
    if (times := _some_times(roles, roles.table.select(columns))) is None:
        return None, 0
    lasts = times[1].as_unit("us").asi8 - times[0].as_unit("us").asi8
    start = columns[0] if np.mean(lasts >= 0) > 0.95 else columns[1] if np.mean(lasts <= 0) > 0.95 else None
    return start, len(np.unique(lasts))

"""The issue times of a table of forecasts or revised figures: when each row became known, beside when it is valid."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.covariates.options import CovariateFileOptions, Wanted
from datamodules.errors import UserError
from datamodules.readers.cells.dates import find_order
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import complaint, holds_dates, is_stored_time, read_times, stamps_of
from datamodules.readers.ids import listed, match_ids
from datamodules.readers.infer.stamps import is_utc, with_format
from datamodules.readers.names import FILE
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source, flag
from datamodules.readers.table import Table
from datamodules.schema import Clock

_ISSUE = re.compile(
    r"(forecast_|model_)?(issued?|as_?of|vintage|run|init|initiali[sz]ed|initiali[sz]ation|ref|reference|base|origin"
    r"|cutoff|published|publication|released?|announced)_?(at|on|date|time|datetime|timestamp)?(_utc)?"
)
_LEAD = re.compile(r"(forecast_)?(lead|horizon|step)(_?(time|h|hours?|days?))*|forecast_(hour|period)|fxx")
_TIMED = re.compile(r"issued?|as_?of|valid|.*(date|time|timestamp|_at)(_utc)?")
_STAMP = re.compile(r"[3-5]\d{4}(\.\d+)?|(19|20)\d{6}(\d\d){0,3}|1\d{9}(000)?")  # Excel's, compact or Unix
_WHOLE_DAY = 86_400 - 1e-6  # seconds from a date's midnight to its last moment


@dataclass(frozen=True, eq=False)
class Issues:
    """A table's issues, numbered as its column of them is once `split_issues` has replaced it.

    Attributes:
        column: That column's name.
        times: The time of each issue, as written.
        delay: How long after that it is known, in seconds or in the unit of numeric times.
        order: The order of their dates, if they are written like 01/02/03.
    """

    column: str
    times: pd.Index
    delay: float
    order: str | None

    def known(self, numbers: np.ndarray, zone: object) -> pd.Index:
        """When some issues are known. Those without a zone are in that of the valid times."""
        times = self.times[numbers]
        if not isinstance(times, pd.DatetimeIndex):
            return times + self.delay
        times = times.as_unit("us") + pd.Timedelta(microseconds=round(self.delay * 1e6))
        if times.tz is None and zone is not None:  # of a repeated hour, the later
            return times.tz_localize(zone, ambiguous=np.zeros(len(times), bool), nonexistent="shift_forward")
        return times


def split_issues(
    table: Table, options: CovariateFileOptions, nodes: Sequence[str], wanted: Wanted, order: str | None
) -> tuple[Table, Issues | None]:
    """The table with the issues' numbers in place of their times, if it has any. Each issue is then read as a run."""
    stored = [each for each in (wanted.trained or {}).values() if each.issue_column in (table.names or ())]
    name = options.issue_column or next((each.issue_column for each in stored), None)
    column = table.find(name, "issue_column") if name else _find_column(table, options, nodes, order)
    if column is None:
        return table, None
    if options.trajectory_column is not None:
        fix = "Choose the rows of one trajectory with --data.where."
        raise table.source.error("A table cannot have both issue times and trajectories.", fix)
    written, order = _times(table, column, options, order)
    codes, times = pd.factorize(written, sort=True)
    cells = [pa.chunked_array([codes]) if i == column else each for i, each in enumerate(table.columns)]
    delay = stored[0].issue_delay if stored and options.issue_delay is None else _delay(times, options.issue_delay)
    table.source.note(f"Column {table.name(column)} holds issue times: each origin reads the newest known by then.")
    return replace(table, columns=cells), Issues(table.title(column), times, delay, order)


def _find_column(table: Table, options: CovariateFileOptions, nodes: Sequence[str], order: str | None) -> int | None:
    """Of two columns of times, the one that is named for issues, unless it only says when the file was made."""
    if options.events or not table.headed:
        return None
    ignored, valid = (
        [i for name in listed(each) for i in table.matching(name)] for each in (options.ignore, options.time_column)
    )
    stamped = [i for i in table.named(_TIMED) if _STAMP.fullmatch(table.cell(0, i))]
    dated = [i for i in range(table.width) if i not in ignored and (i in stamped or holds_dates(table, i))]
    named = [column for column in table.named(_ISSUE) if column in dated and column not in valid]
    if not (others := [column for column in dated if column not in named]):
        in_parts = valid or (table.named("year") and table.named("month|week|quarter"))
        if named and in_parts and len(table.labels(named[0])[1]) > 1:
            return named[0]
        if named and (lead := table.named(_LEAD)):
            cause = f"The rows have an issue time, {table.name(named[0])}, and a lead, {table.name(lead[0])}."
            raise table.source.error(cause, "Replace the lead with the time that each row is valid for.", "header")
    if len(dated) < 2 or not others:
        return None
    columns = [i for i in range(table.width) if table.title(i) not in table.added & {FILE}]  # that repeats the others
    keys = [i for i in columns if i in dated or not holds_numbers(table, i) or _names_nodes(table, i, nodes)]
    needed = [column for column in dated if _count(table, keys, column) < _count(table, keys)]
    if len(named) == 1:
        if named[0] in needed:
            return named[0]
        issued, due = (_times(table, column, options, order)[0].tz_localize(None) for column in (named[0], others[0]))
        return named[0] if (issued < due).mean() > 0.5 or issued.nunique() > due.nunique() / 2 else None
    if len(needed) != 2 or options.duplicates != "error":
        return None
    if any(_count(table, keys, column) == _count(table, columns, column) for column in needed):  # the repeats agree
        return None
    if len(rest := [column for column in needed if column not in valid]) == 1:
        return rest[0]
    first, second = (flag("issue_column", table.title(column)) for column in needed)
    cause = f"It takes two times to tell the rows apart, {table.name(needed[0])} and {table.name(needed[1])}."
    raise table.source.error(cause, f"Name the one that says when a row became known: {first} or {second}.", "header")


def _count(table: Table, columns: list[int], without: int | None = None) -> int:
    """How many distinct rows some columns have."""
    cells = pa.table({str(column): table.columns[column] for column in columns if column != without})
    return len(cells.group_by(cells.column_names, use_threads=False).aggregate([]))


def _names_nodes(table: Table, column: int, nodes: Sequence[str]) -> bool:
    labels = table.labels(column)[1]
    return len(labels) <= 2 * len(nodes) and (match_ids(labels, nodes) >= 0).mean() > 0.5


def _times(table: Table, column: int, options: CovariateFileOptions, order: str | None) -> tuple[pd.Index, str | None]:
    """A column's times, and the order of its dates. Another column may show that order, or else it is `order`."""
    columns = {"time": list(table.keys)[column]}
    clock, source = Clock(columns), Source(table.source.name, options)
    if not is_stored_time(table, columns):
        for other in (other for other in range(table.width) if other != column and holds_dates(table, other)):
            with suppress(UserError):
                codes, texts = table.labels(other)
                order = find_order(texts, complaint(table, other, codes), source.note, order) or order
        codes, stamps = stamps_of(table, columns)
        spelled = holds_dates(table, column)  # a pattern for the valid times need not fit these
        flags = SeriesOptions(day_first=options.day_first, time_format=None if spelled else options.time_format)
        name = "date" if _STAMP.fullmatch(table.cell(0, column)) else "step"
        clock = with_format(clock, source, stamps, name, flags, complaint(table, column, codes), order)
    times = read_times(table, clock)
    in_utc = isinstance(times, pd.DatetimeIndex) and times.tz is None and is_utc(table.title(column))
    return times.tz_localize("UTC") if in_utc else times, clock.order


def _delay(times: pd.Index, given: str | float | None) -> float:
    """An issue that has only a date may have come at any time of that day."""
    dated = isinstance(times, pd.DatetimeIndex)
    if given is None:
        return _WHOLE_DAY if dated and times.tz is None and times.is_normalized else 0.0
    try:
        unitless = re.fullmatch(r"[\d.]+", str(given)) and float(given) > 0
        delay = np.nan if dated and unitless else pd.Timedelta(given).total_seconds() if dated else float(given)
    except ValueError:
        delay = np.nan
    if not delay >= 0:
        raise UserError(f"--data.issue_delay is {given!r}", "give a duration such as 6h, or a number for numeric times")
    return delay

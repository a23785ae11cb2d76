"""Times whose parts are numbers in several columns: year, month, week, day, hour and so on."""

import re

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import MONTHS, Complaint
from datamodules.readers.cells.times_of_day import after_midnight, from_hhmm, slot_length, slot_times
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.readers.table import Table

_LIMITS = {"year": (1000, 9998), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31)}
_PART = re.compile(r"(?:he?|q|m)? ?(\d{1,4}) ?(?:x|\*|dst)?")  # as in HE02, Q1, and 02X for a repeated hour


def part_numbers(table: Table, column: int) -> np.ndarray:
    """Each cell's whole number or month, and -1 where it holds neither."""
    codes, labels = table.labels(column)
    labels = [label.casefold() for label in labels]
    return np.array([int(found[1]) if (found := _PART.fullmatch(text)) else MONTHS.get(text, -1) for text in labels])[
        codes
    ]


def _whole(table: Table, column: int, low: int, high: int) -> np.ndarray:
    numbers = part_numbers(table, column)
    if (wrong := (numbers < low) | (numbers > high)).any():
        row = int(wrong.argmax())
        cause = f"{table.cell(row, column)!r} is not a whole number from {low} to {high}."
        raise table.error(cause, "Correct it, or name the column of times with --data.time_column.", row, column)
    return numbers


def from_parts(table: Table, columns: dict[str, int]) -> pd.DatetimeIndex:
    """Each row's day."""
    parts = {part: _whole(table, columns[part], *limits) for part, limits in _LIMITS.items() if part in columns}
    if "week" in parts:
        return sundays(table.source, parts["year"], parts["week"], table.error)
    if "quarter" in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    months = (12 * (parts["year"] - 1970) + parts["month"] - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (parts.get("day", np.ones(1, int)) - 1).astype("timedelta64[D]")
    if (wrong := days.astype("datetime64[M]") != months).any():
        raise table.error("The year, month and day are not a date.", "Correct the row.", int(wrong.argmax()))
    return pd.DatetimeIndex(days.astype("datetime64[us]"))


def add_time_of_day(
    table: Table, days: pd.DatetimeIndex, columns: dict[str, int], options: SeriesOptions
) -> pd.DatetimeIndex:
    """Add the hour and minute, or the period of the day. Hours from 1 to 24 are read as they are written."""

    def complain(cause: str, fix: str, row: int) -> UserError:
        return table.error(cause, fix, row, columns.get("slot", columns.get("hour")))

    if "slot" in columns:
        numbers = _whole(table, columns["slot"], 0, 2400)
        if (seconds := from_hhmm(numbers)) is not None:
            return days + pd.to_timedelta(seconds, "s")
        if (length := slot_length(numbers)) is None:
            cause = "These numbers are neither times such as 0630 nor all the periods of a day."
            raise complain(cause, "Write times of day as 06:30.", int(numbers.argmax()))
        return slot_times(days, numbers - numbers.min(), length, False, options.timezone, complain)
    if "hour" not in columns:
        return days
    hours = _whole(table, columns["hour"], 0, 25)
    if hours.max() < 24 and (late := after_midnight(table.source, days.asi8, 3600 * hours, options.day_starts)).any():
        days = days + pd.to_timedelta(late.astype(int), "D")
    if "minute" in columns:
        return days + pd.to_timedelta(60 * hours + _whole(table, columns["minute"], 0, 59), "min")
    if "interval" in columns:
        intervals, ending = _whole(table, columns["interval"], 1, 12), bool(hours.min() > 0)
        slots = (hours - ending) * intervals.max() + intervals - 1
        return slot_times(days, slots, 3600 // intervals.max(), ending, options.timezone, complain)
    if hours.min() == 0 and hours.max() == 24:
        return days + pd.to_timedelta(hours, "h")
    ending = bool(hours.min() > 0)
    return slot_times(days, hours - ending, 3600, ending, options.timezone, complain)


def sundays(source: Source, years: np.ndarray, weeks: np.ndarray, complain: Complaint) -> pd.DatetimeIndex:
    """The first days of the CDC's (MMWR) weeks."""
    from epiweeks import Week

    codes, distinct = pd.factorize((years * 100 + weeks).astype(np.int64))
    days = []
    for code, number in enumerate(distinct.tolist()):
        try:
            days.append(Week(*divmod(number, 100)).startdate())
        except (ValueError, OverflowError):
            fix = "Correct the row. Write ISO weeks in one column, as 2020-W53."
            row = int(np.argmax(codes == code))
            raise complain(f"{number // 100} has no MMWR week {number % 100}.", fix, row) from None
    source.note("Weeks are the CDC's (MMWR) weeks, each dated by its Sunday.")
    return pd.DatetimeIndex(np.array(days, "datetime64[us]")[codes])

"""Times of day that stand apart from their dates: clocks, intervals, and the numbers of a day's hours or periods."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.readers.cells.dates import DAY_SECONDS, MONTHS, Complaint, day_seconds
from datamodules.readers.cells.zones import ZONE_FIX, find_zone
from datamodules.readers.table import Table
from datamodules.schema import Clock

_ONE = r"(\d\d?)(?:([:.h ])(\d\d))?(?::(\d\d))? ?(?:([ap])\.?m?\.?(?![a-z]))?"
_CLOCK = re.compile(rf"(\D*?){_ONE}(?: ?(?:[-\u2013\u2014 ]|to|bis) ?{_ONE})?(\D*)")
_PART = re.compile(r"(?:he?|[qmw])? ?(\d{1,4}) ?(?:x|\*|dst)?")  # as in HE02, Q1, and 02X for a repeated hour


class TimeOfDay(NamedTuple):
    """A time of day in a text, with the words around it. It is `plain` if nothing else is written so."""

    seconds: int
    words: str
    plain: bool


def find_clock(text: str) -> TimeOfDay | None:
    """Read 6:30, 7am or flow_06.30, and the start of 06:00-07:00 or 11:00-12:00PM."""
    text = text.casefold().replace("_", " ").replace("midnight", "12am").replace("noon", "12pm").strip()
    if len(text) > 80 or not (found := _CLOCK.fullmatch(text)):
        return None
    before, *parts, after = found.groups()
    start, end = (day_seconds(hour, *rest) if hour else None for hour, _, *rest in (parts[:5], parts[5:]))
    if start is None or not (parts[1] or parts[4] or parts[9]):
        return None
    if end is not None and parts[9] and not parts[4]:  # only the end says whether it is morning
        start = (end - (end - start) % (DAY_SECONDS // 2)) % DAY_SECONDS
    return TimeOfDay(start, f"{before} {after}".strip(" -.:()[]"), parts[1] == ":" or bool(parts[4] or parts[9]))


def part_numbers(table: Table, column: int) -> np.ndarray:
    """Each cell's whole number or month, and -1 where it holds neither."""
    codes, labels = table.labels(column)
    found = [(_PART.fullmatch(text), text) for text in map(str.casefold, labels)]
    return np.array([int(number[1]) if number else MONTHS.get(text, -1) for number, text in found])[codes]


def are_hhmm(numbers: np.ndarray) -> bool:
    """Whether numbers can be times such as 0, 15 and 2345, and reach the afternoon."""
    return bool((numbers % 100 < 60).all() and 1200 <= numbers.max() <= 2400)


def slot_length(numbers: np.ndarray) -> int | None:
    """The seconds in each of a day's periods, if these number them all. A long day has an hour's more."""
    distinct = np.unique(numbers)
    if distinct[0] in (0, 1) and (np.diff(distinct) == 1).all():
        for count in (24, 48, 96, 144, 288):
            if len(distinct) in (count, count + count // 24):
                return DAY_SECONDS // count
    return None


def within_days(days: pd.DatetimeIndex, numbers: np.ndarray, clock: Clock, complain: Complaint) -> pd.DatetimeIndex:
    """The times that numbers stand for within their days. Without a numbering they are seconds.

    Where a day of a clock change has just as many periods as it lasts, they are taken to follow one another.
    """
    if clock.numbering != "periods":
        seconds = numbers // 100 * 3600 + numbers % 100 * 60 if clock.numbering == "hhmm" else numbers
        seconds = seconds * (3600 if clock.numbering == "hours" else 1)
        return days + pd.to_timedelta(seconds + DAY_SECONDS * (seconds < clock.day_starts), "s")
    slots, length, ending, zone = numbers - clock.first, clock.period, clock.ending, clock.zone or clock.timezone
    days = days + pd.to_timedelta((numbers * length < clock.day_starts).astype(int), "D")
    usual = DAY_SECONDS // length
    if zone is not None and days.tz is None:
        day_of, dates = pd.factorize(days)
        first, following = (
            (dates + pd.Timedelta(days=n)).tz_localize(find_zone(zone), np.ones(len(dates), bool), "shift_forward")
            for n in (0, 1)
        )
        counts = (following - first).total_seconds().to_numpy() // length
        changes = {day: np.flatnonzero(day_of == day) for day in np.flatnonzero(counts != usual)}
        if changes and all(len(np.unique(slots[rows])) == counts[day] for day, rows in changes.items()):
            slots = slots.copy()
            for rows in changes.values():
                order, seen = pd.factorize(slots[rows])
                in_place = (np.diff(seen[seen < usual]) > 0).all()  # as hour 25 is, when it follows hour 2
                slots[rows] = order if in_place else pd.factorize(slots[rows], sort=True)[0]
            return first[day_of] + pd.to_timedelta((slots + ending) * length, "s")
    if slots.max() >= usual:
        row = int(slots.argmax())
        fix = ZONE_FIX if zone is None else "Check --data.timezone, and that the day has all its periods."
        raise complain(f"{days[row]:%Y-%m-%d} has more than {usual} periods, as when the clocks go back.", fix, row)
    return days + pd.to_timedelta((slots + ending) * length, "s")

"""Times of day that stand apart from their dates: clocks, intervals, and the numbers of a day's hours or periods."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.readers.cells.dates import Complaint
from datamodules.readers.source import Source
from datamodules.readers.timegrid.zones import ZONE_FIX, find_zone

DAY_SECONDS = 86_400
_ONE = r"(\d\d?)(?:([:.h ])(\d\d))?(?::(\d\d))? ?(?:([ap])\.?m?\.?(?![a-z]))?"
_CLOCK = re.compile(rf"(\D*?){_ONE}(?: ?(?:[-\u2013\u2014 ]|to|bis) ?{_ONE})?(\D*)")


class Clock(NamedTuple):
    """A time of day in a text, with the words around it. It is `plain` if nothing else is written so."""

    seconds: int
    words: str
    plain: bool


def find_clock(text: str) -> Clock | None:
    """Read 6:30, 7am or flow_06.30, and the start of 06:00-07:00 or 11:00-12:00PM."""
    text = text.casefold().replace("_", " ").replace("midnight", "12am").replace("noon", "12pm").strip()
    if len(text) > 80 or not (found := _CLOCK.fullmatch(text)):
        return None
    before, *parts, after = found.groups()
    start, end = (_seconds(*part) if part[0] else None for part in (parts[:5], parts[5:]))
    if start is None or not (parts[1] or parts[4] or parts[9]):
        return None
    if end is not None and parts[9] and not parts[4]:  # only the end says whether it is morning
        start = (end - (end - start) % (DAY_SECONDS // 2)) % DAY_SECONDS
    return Clock(start, f"{before} {after}".strip(" -.:()[]"), parts[1] == ":" or bool(parts[4] or parts[9]))


def _seconds(hour: str, _: str, minute: str | None, second: str | None, half: str | None) -> int | None:
    if int(hour) > (12 if half else 24) or int(minute or 0) > 59:
        return None
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return 3600 * hours + 60 * int(minute or 0) + int(second or 0)


def after_midnight(source: Source, days: np.ndarray, seconds: np.ndarray, day_starts: int | None) -> np.ndarray:
    """Which rows belong to the date after their own, as when each date runs from 06:00 to 05:00.

    Args:
        source: The file.
        days: A code for each row's date, in the file's order.
        seconds: Each row's time of day.
        day_starts: The flag of that name.
    """
    if day_starts is not None:
        if not 0 <= day_starts < 24:
            raise source.error(f"--data.day_starts is {day_starts}.", "Give an hour from 0 to 23.")
        return seconds < 3600 * day_starts
    same_day, moves = np.diff(days) == 0, np.diff(seconds)
    firsts, lasts = seconds[np.append(True, ~same_day)], seconds[np.append(~same_day, True)]
    start, wraps = np.median(firsts), same_day & (moves < 0)
    steady = wraps.any() and (moves[wraps] < -DAY_SECONDS / 2).all() and (moves[same_day] > 0).sum() > 3 * wraps.sum()
    if not steady or np.mean((firsts == start) & (lasts < start)) <= 0.5:
        return np.zeros(len(seconds), bool)
    late = seconds < start
    if seconds[late].any():
        doubt = f"Each date runs from hour {start // 3600:.0f} past midnight. Took the later times as the next date's."
        source.warn(doubt, f"If that is right, set --data.day_starts {start // 3600:.0f}; if not, --data.day_starts 0.")
    else:
        source.note("The time 00:00 comes last in each day, so it is read as the midnight that ends it.")
    return late


def from_hhmm(numbers: np.ndarray) -> np.ndarray | None:
    """The seconds of times such as 0, 15 and 2345, if the numbers can be those and reach the afternoon."""
    if (numbers % 100 < 60).all() and 1200 <= numbers.max() <= 2400:
        return numbers // 100 * 3600 + numbers % 100 * 60
    return None


def slot_length(numbers: np.ndarray) -> int | None:
    """The seconds in each of a day's periods, if these number them all. A long day has an hour's more."""
    distinct = np.unique(numbers)
    if distinct[0] in (0, 1) and (np.diff(distinct) == 1).all():
        for count in (24, 48, 96, 144, 288):
            if len(distinct) in (count, count + count // 24):
                return DAY_SECONDS // count
    return None


def slot_times(
    days: pd.DatetimeIndex, slots: np.ndarray, length: int, ending: bool, zone: str | None, complain: Complaint
) -> pd.DatetimeIndex:
    """The starts, or the ends, of periods counted from 0 in each day.

    Where a day of a clock change has just as many periods as it lasts, they are taken to follow one another.
    """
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

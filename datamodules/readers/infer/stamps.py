"""How times are written: their format, the order of their dates, the numbering of a day's parts, and their zone."""

import re
import zoneinfo
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers import names
from datamodules.readers.cells.dates import DAY_SECONDS, Complaint, find_order
from datamodules.readers.cells.frequency import parse_frequency
from datamodules.readers.cells.times import UNIX, Stamps, as_numbers, parse_times, week_starts
from datamodules.readers.cells.times_of_day import are_hhmm, slot_length
from datamodules.readers.ids import word
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.schema import Clock

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def with_format(
    clock: Clock,
    source: Source,
    stamps: Stamps,
    name: str,
    flags: SeriesOptions,
    complain: Complaint,
    likely: str | None = None,
    divided: bool = False,
) -> Clock:
    """A clock with the format and the order of some stamps. `likely` and `divided` are as in `find_order`.

    What the clock has already holds, unless a flag differs or the stamps are of another kind, as ISO dates are
    after Unix times.
    """
    form = flags.time_format
    if form is None and clock.format is not None:
        with suppress(UserError):
            parse_times(source, stamps[:1], clock, complain)
            form = clock.format
    numbers = as_numbers(stamps[:500])
    if form is None and "week" in name and (numbers > 180_000).all() and (numbers < 210_000).all():
        form = week_format(source, as_numbers(stamps), name, flags)
    elif form is None and (isinstance(stamps, np.ndarray) or all(map(str.isdecimal, stamps))):
        form = _numeric_format(source, as_numbers(stamps), name, flags, complain)
    order = clock.order if flags.day_first is None else "dmy" if flags.day_first else "mdy"
    if form is None and order is None:
        order = find_order(list(stamps), complain, source.note, likely, source.warn, divided)
    return replace(clock, format=form, order=order)


def week_format(source: Source, weeks: np.ndarray, name: str, flags: SeriesOptions) -> str:
    """Weeks are the CDC's (MMWR), unless their name or a 53rd week shows that they are ISO's."""
    forms = ["isoweek", "epiweek"] if re.search("iso|^kw$|woche", name) else ["epiweek", "isoweek"]
    for form in [flags.time_format] if flags.time_format in forms else forms:
        with suppress(UserError):
            week_starts(np.nan_to_num(weeks).astype(np.int64), form, lambda cause, fix, _: UserError(cause, fix))
            kind = "ISO weeks, dated by their Monday" if form == "isoweek" else "MMWR weeks, dated by their Sunday"
            source.note(f"Weeks are {kind} (see --data.time_format).")
            return str(form)
    return flags.time_format or forms[0]


def compact_format(numbers: np.ndarray, share: float = 1) -> str | None:
    """The pattern of numbers such as 20240131, if this share of them are dates."""
    digits = len(f"{(middle := np.median(numbers)):.0f}")
    if digits not in _COMPACT or (numbers % 1).any() or not 1800 <= middle / 10 ** (digits - 4) < 2100:
        return None
    dates = pd.to_datetime([f"{number:.0f}" for number in numbers[:500]], format=_COMPACT[digits], errors="coerce")
    return _COMPACT[digits] if dates.notna().mean() >= share else None


def _numeric_format(source: Source, numbers: np.ndarray, name: str, flags: SeriesOptions, complain: Complaint) -> str:
    """Numeric times are plain numbers, unless they are evidently years, compact dates, Unix times or Excel's days."""
    middle = float(np.median(numbers))
    dated = flags.frequency is not None and parse_frequency(flags.frequency).unit != "number"
    if (re.fullmatch(names.COUNTED, name) and middle < 1e8) or (flags.frequency is not None and not dated):
        return "number"
    form = compact_format(numbers, 0 if name == "date" and middle < 1e9 else 0.9)
    if middle < 1e6 and not re.search("month|date|period", name):
        form = "%Y" if re.fullmatch(names.PARTS["year"], name) and 1800 <= middle < 2100 else None
    form = form or next((form for form, unit in UNIX.items() if 3e14 < middle * unit < 4.2e15), None)  # 1979 to 2103
    if form is None and 25569 <= middle < 73051 and numbers.min() > 10000:  # from 1970 to 2099
        each_day = 1 / np.median(np.diff(np.unique(numbers), append=np.inf)[:500].clip(max=1))
        clocked = np.isclose(each_day, (24, 48, 96, 144, 288, 1440), rtol=0.01).any()  # no plain step is 1/24
        if re.search(names.DATED, name) or clocked or (dated and flags.start is None):
            form = "excel"
        elif flags.start is None:
            cause = f"Times such as {numbers[0]:.15g} could be a spreadsheet's dates or plain numbers."
            raise complain(cause, "If dates, set --data.time_format excel; if not, --data.time_format number.", 0)
    if form is not None:
        source.note(f"Read numeric times such as {numbers[0]:.15g} as dates: {form} (see --data.time_format).")
    return form or "number"


def with_numbering(clock: Clock, numbers: np.ndarray, ending: bool) -> Clock | None:
    """A clock for numbers that are times such as 0630 or all the periods of a day; None if they are neither."""
    if are_hhmm(numbers):
        return replace(clock, numbering="hhmm")
    if (length := slot_length(numbers)) is None:
        return None
    first = int(numbers.min())
    return replace(clock, numbering="periods", period=length, first=first, ending=ending and first == 1)


def day_starts(source: Source, days: np.ndarray, seconds: np.ndarray) -> int:
    """The time at which each date's rows begin, where they run past midnight, as from 06:00 to 05:00.

    Args:
        source: The file.
        days: A code for each row's date, in the file's order.
        seconds: Each row's time of day.
    """
    same_day, moves = np.diff(days) == 0, np.diff(seconds)
    firsts, lasts = seconds[np.append(True, ~same_day)], seconds[np.append(~same_day, True)]
    start, wraps = int(np.median(firsts)), same_day & (moves < 0)
    steady = wraps.any() and (moves[wraps] < -DAY_SECONDS / 2).all() and (moves[same_day] > 0).sum() > 3 * wraps.sum()
    if not steady or np.mean((firsts == start) & (lasts < start)) <= 0.5:
        return 0
    if seconds[seconds < start].any():
        warning = f"Each date runs from hour {start // 3600} past midnight. Took the later times as the next date's."
        source.warn(warning, f"If that is right, set --data.day_starts {start // 3600}; if not, --data.day_starts 0.")
    else:
        source.note("The time 00:00 comes last in each day, so it is read as the midnight that ends it.")
    return start


def is_utc(name: str) -> bool:
    return bool(re.search(r"(?<![a-z])(utc|gmt)(?![a-z+/-])", name.casefold()))


def zone_above(table: Table) -> str | None:
    """The zone that the lines above the header give, beside or below a name such as `timezone` or `utc_offset`."""
    lines = [table.preamble[line] for line in sorted(table.preamble)]
    for cells, below in pairwise([*lines, []]):
        cells = [part.strip() for part in re.split("[:=]", cells[0], maxsplit=1)] + cells[1:]
        for index in (index for index, cell in enumerate(cells) if names.ZONE.fullmatch(word(cell))):
            for value in (*filter(None, cells[index + 1 :]), "")[:1] + tuple(below[index : index + 1]):
                if zone := zone_in(value.strip()):
                    return zone
    return None


def zone_in(text: str) -> str | None:
    """A zone from its name, or from its offset in hours or seconds."""
    if found := re.fullmatch(r"(?:UTC|GMT)? ?([+-]?)(\d{1,5}(?:\.\d+)?)(?::(\d\d))?", text):
        minutes = round(float(found[2]) * (60 if float(found[2]) < 15 else 1 / 60)) + int(found[3] or 0)
        return f"{found[1] or '+'}{minutes // 60:02}:{minutes % 60:02}" if minutes <= 900 else None
    return text if text in ("UTC", "GMT") or ("/" in text and text in zoneinfo.available_timezones()) else None

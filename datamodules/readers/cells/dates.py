"""Read dates in the ways they are spelled, with one order of day and month for a whole column."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from datamodules.errors import UserError

Complaint = Callable[[str, str, int], UserError]  # cause, fix and the index of the text at fault

_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio janeiro januari jän",
    "february februar février févr fév febrero febbraio fevereiro februari",
    "march märz mär mrz mars marzo março maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet juil julio luglio julho",
    "august août agosto ago augustus",
    "september sept septembre septiembre settembre setembro",
    "october oktober okt octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember dez décembre déc diciembre dic dicembre dezembro",
)
MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
ZONE_HOURS |= {"eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t_]|[\s,]+(?:at )?)(\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,](\d+))?)?|(?=\s*[ap]\.?m))"
    rf"\s*(?:([ap])\.?m\.?)?\s*({'|'.join(ZONE_HOURS)})?\s*(?:([+-])(\d\d?):?(\d\d)?)?(?:\[\S+\])?(?=\s|$)"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b")
_INTERVAL = re.compile(r"(.{6,}?)(?: (?:[-\u2013\u2014]|to|bis) |(?<=[\dz])/(?=\d{4}-))(.*\d.*)", re.IGNORECASE)
_MARK = re.compile(r" ?(\*|\bdst|\([a-z]{2,3}t(/[a-z]{2,3}t)?\))$", re.IGNORECASE)
_FORMAT_FIX = "Correct it, or describe the column with --data.time_format (such as '%d.%m.%Y %H:%M')."


class _Day(NamedTuple):
    """A date's three numbers as written, and the orders (such as "dmy") that they may be in."""

    numbers: tuple[int, int, int]
    orders: tuple[str, ...]

    def read(self, order: str) -> datetime.date | None:
        order = self.orders[0] if len(self.orders) == 1 else order
        if order not in self.orders:
            return None
        year, month, day = (self.numbers[order.index(part)] for part in "ymd")
        try:
            return datetime.date(year + (0 if year > 99 else 2000 if year < 69 else 1900), month, day)
        except ValueError:
            return None


@lru_cache(maxsize=4096)
def _day(text: str) -> _Day | None:
    text = _FILLER.sub(" ", text).strip(" ,")
    if found := re.fullmatch(r"(\d{4})-?w(\d\d?)(?:-?([1-7]))?", text):
        try:
            date = datetime.date.fromisocalendar(int(found[1]), int(found[2]), int(found[3] or 1))
        except ValueError:
            return None
        return _Day((date.year, date.month, date.day), ("ymd",))
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):
        return _Day((int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1), ("ymd",))
    if found := re.fullmatch(r"(\d{4})(?:[-/m]|年)(\d\d?)月?|(\d\d?)/(\d{4})", text):
        return _Day((int(found[1] or found[4]), int(found[2] or found[3]), 1), ("ymd",))
    if found := re.fullmatch(r"(\d{4})(?:[-/.年년] ?(\d\d?)[-/.月월] ?(\d\d?)[.日일]?|(\d\d)(\d\d))", text):
        return _Day((int(found[1]), int(found[2] or found[4]), int(found[3] or found[5])), ("ymd",))
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        orders = ("dmy", "mdy") if len(found[4]) == 4 or len(found[1]) == 1 else ("dmy", "mdy", "ymd")
        return _Day((int(found[1]), int(found[3]), int(found[4])), orders)
    names, numbers = re.findall(r"[^\W\d]+", text), re.findall(r"\d+", text)
    if len(names) != 1 or names[0] not in MONTHS or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        numbers.append("1")
    if len(numbers) != 2:
        return None
    return _Day((int(numbers[0]), MONTHS[names[0]], int(numbers[1])), ("ymd" if len(numbers[0]) == 4 else "dmy",))


def without_extras(text: str) -> tuple[str, str]:
    """A time without the end of its interval, and without the mark of a repeated hour; and that mark."""
    if len(text) < 200 and (found := _INTERVAL.fullmatch(text)):
        text = f"{found[1]} {found[2]}" if ":" in found[2] and ":" not in found[1] else found[1]
    mark = _MARK.search(text[-20:])
    return (text[: -len(mark[0])], mark[1]) if mark else (text, "")


def _split(text: str) -> tuple[str, float, float]:
    """The date's text, the seconds since midnight, and the UTC offset in seconds (NaN if there is none)."""
    text = without_extras(" ".join(text[:200].casefold().split()).strip("'"))[0].replace("(utc)", "utc")
    text = re.sub(r"^(\d{4}-\d\d-\d\d[t ]\d\d)(?=z?$|[+-]\d\d$)", r"\1:00", text)
    text = re.sub(r"^(\d{8})t?(\d\d)(\d\d)(\d\d)?(?=z|[+-]|$)", lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text)
    found = _CLOCK.search(text)
    if not found:
        return text, 0.0, np.nan
    hour, minute, second = (int(part or 0) for part in found.group(1, 2, 3))
    if hour > (12 if found[5] else 24) or minute > 59 or second > 60 or (hour == 24 and minute + second):
        return text, 0.0, np.nan
    if found[5]:
        hour = hour % 12 + 12 * (found[5] == "p")
    offset = 3600.0 * ZONE_HOURS[found[6]] if found[6] else np.nan
    if found[7]:
        offset = float(f"{found[7]}1") * (3600 * int(found[8]) + 60 * int(found[9] or 0))
    seconds = 3600 * hour + 60 * minute + second + float(f"0.{found[4] or 0}")
    return f"{text[: found.start()]} {text[found.end() :]}".strip(), seconds, offset


def looks_like_date(cell: str) -> bool:
    """Whether a cell is spelled as a date. Plain numbers never are."""
    if cell.startswith("/Date("):
        return True
    if not 6 <= len(cell) <= 120 or re.fullmatch(r"[+-]?\d*[.,]?\d*", cell):
        return False
    day = _day(_split(cell)[0])
    return day is not None and any(day.read(order) for order in day.orders)


def clock_seconds(cell: str) -> float | None:
    """The seconds since midnight of a time of day without a date."""
    rest, seconds, _ = _split(cell)
    return seconds if cell.strip() and not rest else None


def parse_dates(
    texts: Sequence[str],
    day_first: bool | None,
    complain: Complaint,
    note: Callable[[str], None],
    warn: Callable[[str, str], None] | None = None,
    divided: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Wall-clock times as datetime64[us], and their UTC offsets in seconds (NaN where none is written).

    With `warn`, dates that read both ways are taken in the order in which readings around the clock run on unbroken.
    `divided` says that the days have such readings, though these texts do not show their times.
    """
    try:
        return pa.array(texts).cast(pa.timestamp("us")).to_numpy(), np.full(len(texts), np.nan)
    except pa.ArrowInvalid:
        pass
    spellings, seconds, offsets = zip(*map(_split, texts), strict=True)
    first: dict[str, int] = {}
    for index, spelling in enumerate(spellings):
        first.setdefault(spelling, index)
    days = {}
    for spelling, index in first.items():
        day = _day(spelling)
        if day is None or not any(day.read(order) for order in day.orders):
            raise complain(f"{texts[index][:60]!r} is not a date.", _FORMAT_FIX, index)
        days[index] = day
    order = _choose_order(
        texts, days, day_first, complain, note, warn if divided or np.ptp(seconds) >= 18 * 3600 else None
    )
    dates = {spelling: np.datetime64(days[index].read(order), "us") for spelling, index in first.items()}
    clock = np.rint(np.array(seconds) * 1e6).astype("timedelta64[us]")
    return np.array([dates[spelling] for spelling in spellings]) + clock, np.array(offsets)


def _choose_order(
    texts: Sequence[str],
    days: dict[int, _Day],
    day_first: bool | None,
    complain: Complaint,
    note: Callable[[str], None],
    warn: Callable[[str, str], None] | None,
) -> str:
    doubtful = {index: day for index, day in days.items() if len(day.orders) > 1}
    if not doubtful:
        return "ymd"
    names = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
    orders = list(names) if day_first is None else ["dmy" if day_first else "mdy"]
    readings = {order: {index: day.read(order) for index, day in doubtful.items()} for order in orders}
    valid = {order: [date for date in dates.values() if date] for order, dates in readings.items()}
    orders = [order for order in orders if len(valid[order]) == len(doubtful)]
    example = next(iter(doubtful))
    if not orders:
        order = max(valid, key=lambda order: len(valid[order]))
        index = next(index for index, date in readings[order].items() if not date)
        cause = f"{texts[index]!r} is not a date when read {names[order]}, as the others are."
        raise complain(cause, "Write all dates in one order, and check --data.day_first.", index)
    if "ymd" in orders and len(orders) > 1:  # taking days for years spreads the dates over decades
        span = {order: (max(valid[order]) - min(valid[order])).days for order in orders}
        if span["ymd"] > 10 * min(span.values()):
            orders.remove("ymd")
    if day_first is None and "dmy" in orders and re.match(r"\s*\d\d?\. ?\d\d?\.", texts[example]):
        orders = [order for order in orders if order != "mdy"]  # no country writes the month first with points
    rival = next((order for order in orders if valid[order] != valid[orders[0]]), None)
    unbroken = [order for order in orders if (max(valid[order]) - min(valid[order])).days == len(set(valid[order])) - 1]
    if rival and warn and len(unbroken) == 1 and len(set(valid[unbroken[0]])) > 2 and unbroken != ["ymd"]:
        order, flag = unbroken[0], f"--data.day_first {str(unbroken == ['dmy']).lower()}"
        doubt = f"The dates read both ways. Took them {names[order]}, since only then does each day follow the last."
        warn(doubt, f"If that is right, set {flag}; if not, the opposite.")
        return order
    if rival:
        index = next(index for index in doubtful if readings[rival][index] != readings[orders[0]][index])
        options = " or ".join(f"{readings[order][index]:%d %B %Y}" for order in (orders[0], rival))
        fix = "Set --data.day_first true (day first) or false (month first)"
        fix += ", or --data.time_format if the year is first." if "ymd" in orders else "."
        raise complain(f"The date {texts[index]!r} is ambiguous: it could be {options}.", fix, index)
    note(f"Dates are {names[orders[0]]}: {texts[example]!r} is on {valid[orders[0]][0]}.")
    return orders[0]

"""Read dates in the ways they are spelled, with one order of day and month for a whole column."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError

Complaint = Callable[[str, str, int], UserError]  # cause, fix and the index of the text at fault

DAY_SECONDS = 86_400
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
# Formats of days as `_spelling` leaves them, in which m3 stands for the name of March.
_NAMED_MONTH = ("%d-m%m-%Y", "m%m-%d-%Y", "%Y-m%m-%d", "m%m-%Y", "%Y-m%m", "%d-m%m-%y", "m%m-%d-%y")
_FORMATS: tuple[str, ...] = ("%Y-%m-%d", "%Y-%m", "%G-w%V-%u", *_NAMED_MONTH)
_ORDERS = {"dmy": ("%d-%m-%Y", "%d-%m-%y"), "mdy": ("%m-%d-%Y", "%m-%d-%y"), "ymd": ("%y-%m-%d",)}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_IN_ANY_ORDER = re.compile(r"\d\d?-\d\d?-\d+")


@lru_cache(maxsize=4096)
def _spelling(day: str) -> str:
    """A day with dashes between its parts."""
    day = _FILLER.sub(" ", day).strip(" ,")
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", day):
        return f"{found[1] or found[4]}-{3 * int(found[2] or found[3]) - 2}"
    if found := re.fullmatch(r"(\d{4})-?w(\d\d?)(?:-?([1-7]))?", day):
        return f"{found[1]}-w{found[2]}-{found[3] or 1}"
    if MONTHS.keys() & (parts := re.findall(r"[^\W\d]+|\d+", day)):
        return "-".join(f"m{MONTHS[part]}" if part in MONTHS else part for part in parts)
    day = re.sub(r"^(\d\d?)/(\d{4})$", r"\2/\1", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day))
    return re.sub(r"(?<=\d)[-/.m年년月월] ?", "-", day.rstrip(".月월日일")) if len(set(day) & set("-/.")) < 2 else ""


@lru_cache(maxsize=4096)
def _is_day(spelling: str) -> bool:
    for pattern in sum(_ORDERS.values(), _FORMATS) if re.fullmatch(r"m?\d+(-[mw]?\d+){1,2}", spelling) else ():
        with suppress(ValueError):
            return bool(datetime.strptime(spelling, pattern))
    return False


def _days(spellings: Sequence[str], formats: Sequence[str]) -> np.ndarray:
    """Each spelling by the first format that fits it, or NaT."""
    days, texts = np.full(len(spellings), "NaT", "datetime64[us]"), np.array(spellings, object)
    for pattern in formats:
        if (left := np.isnat(days)).any():
            days[left] = pd.to_datetime(texts[left], format=pattern, errors="coerce").as_unit("us")
    return days


def without_extras(text: str) -> tuple[str, str]:
    """A time without the end of its interval, and without the mark of a repeated hour; and that mark."""
    if len(text) < 200 and (found := _INTERVAL.fullmatch(text)):
        text = f"{found[1]} {found[2]}" if ":" in found[2] and ":" not in found[1] else found[1]
    mark = _MARK.search(text[-20:])
    return (text[: -len(mark[0])], mark[1]) if mark else (text, "")


def day_seconds(hour: str, minute: str | None, second: str | None, half: str | None) -> int | None:
    """The seconds since midnight, if a clock can show these parts. `half` is the a or p of am or pm."""
    if int(hour) > (12 if half else 24) or int(minute or 0) > 59 or int(second or 0) > 60:
        return None
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return 3600 * hours + 60 * int(minute or 0) + int(second or 0)


def _split(text: str) -> tuple[str, float, float]:
    """The date's text, the seconds since midnight, and the UTC offset in seconds (NaN if there is none)."""
    text = without_extras(" ".join(text[:200].casefold().split()).strip("'"))[0].replace("(utc)", "utc")
    text = re.sub(r"^(\d{4}-\d\d-\d\d[t ]\d\d)(?=z?$|[+-]\d\d$)", r"\1:00", text)
    text = re.sub(r"^(\d{8})t?(\d\d)(\d\d)(\d\d)?(?=z|[+-]|$)", lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text)
    found = _CLOCK.search(text)
    seconds = day_seconds(*found.group(1, 2, 3, 5)) if found else None
    if not found or seconds is None or seconds > DAY_SECONDS:
        return text, 0.0, np.nan
    offset = 3600.0 * ZONE_HOURS[found[6]] if found[6] else np.nan
    if found[7]:
        offset = float(f"{found[7]}1") * (3600 * int(found[8]) + 60 * int(found[9] or 0))
    return f"{text[: found.start()]} {text[found.end() :]}".strip(), seconds + float(f"0.{found[4] or 0}"), offset


def looks_like_date(cell: str) -> bool:
    """Whether a cell is spelled as a date. Plain numbers never are."""
    if cell.startswith("/Date("):
        return True
    if not 6 <= len(cell) <= 120 or re.fullmatch(r"[+-]?\d*[.,]?\d*", cell):
        return False
    return _is_day(_spelling(_split(cell)[0]))


def clock_seconds(cell: str) -> float | None:
    """The seconds since midnight of a time of day without a date, or those of a duration such as 36:00:00."""
    if found := re.fullmatch(r"(\d{1,6}):([0-5]\d):([0-5]\d(\.\d+)?)", cell):
        return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])
    rest, seconds, _ = _split(cell)
    return seconds if cell.strip() and not rest else None


@lru_cache(maxsize=1)  # choosing the order and reading by it need the same
def _split_all(texts: tuple[str, ...]) -> tuple[np.ndarray, list[str], np.ndarray, np.ndarray]:
    """A code for each text's day, the days' spellings, and each text's seconds and offset."""
    days, seconds, offsets = zip(*map(_split, texts), strict=True)
    codes, spellings = pd.factorize(np.array([_spelling(day) for day in days], object))
    return codes, list(spellings), np.array(seconds), np.array(offsets)


def _iso(texts: Sequence[str]) -> np.ndarray | None:
    try:
        return pa.array(texts).cast(pa.timestamp("us")).to_numpy()
    except pa.ArrowInvalid:
        return None


def to_dates(texts: Sequence[str], order: str | None, complain: Complaint) -> tuple[np.ndarray, np.ndarray]:
    """Wall-clock times as datetime64[us], and their UTC offsets in seconds (NaN where none is written)."""
    if (times := _iso(texts)) is not None:
        return times, np.full(len(texts), np.nan)
    codes, spellings, seconds, offsets = _split_all(tuple(texts))
    days = _days(spellings, (*_ORDERS.get(order or "", ()), *_FORMATS))[codes]
    if np.isnat(days).any():
        index = int(np.isnat(days).argmax())
        if order and _is_day(spellings[codes[index]]):
            cause = f"{texts[index]!r} is not a date when read {_ORDER_NAMES[order]}, as the others are or were."
            other = "false" if order == "dmy" else "true"
            raise complain(cause, f"Write all dates in one order, or set --data.day_first {other}.", index)
        raise complain(f"{texts[index][:60]!r} is not a date.", _FORMAT_FIX, index)
    return days + np.rint(seconds * 1e6).astype("timedelta64[us]"), offsets


def parse_dates(
    texts: Sequence[str], day_first: bool | None, complain: Complaint, note: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """As `to_dates`, for texts that have no schema."""
    order = find_order(texts, complain, note) if day_first is None else "dmy" if day_first else "mdy"
    return to_dates(texts, order, complain)


def find_order(
    texts: Sequence[str],
    complain: Complaint,
    note: Callable[[str], None],
    likely: str | None = None,
    warn: Callable[[str, str], None] | None = None,
    divided: bool = False,
) -> str | None:
    """The order in which most dates can be read. None if no date is written like 01/02/03.

    Where several orders fit, it is the `likely` one; or, with `warn`, the one in which readings around the clock run
    on unbroken. `divided` says that the days have such readings, though these texts do not show their times.
    """
    if _iso(texts) is not None:
        return None
    codes, spellings, seconds, _ = _split_all(tuple(texts))
    if not (ambiguous := [i for i, spelling in enumerate(spellings) if _IN_ANY_ORDER.fullmatch(spelling)]):
        return None
    days = {order: pd.DatetimeIndex(_days([spellings[i] for i in ambiguous], _ORDERS[order])) for order in _ORDERS}
    orders = [order for order in days if not days[order].hasnans]
    if not orders:
        return min(days, key=lambda order: days[order].isna().sum())
    example = texts[int(np.argmax(codes == ambiguous[0]))]
    span = {order: (days[order].max() - days[order].min()).days for order in orders}
    if span.get("ymd", 0) > 10 * min(span.values()):  # taking days for years spreads the dates over decades
        orders.remove("ymd")
    if "dmy" in orders and "mdy" in orders and re.match(r"\s*\d\d?\. ?\d\d?\.", example):
        orders.remove("mdy")  # no country writes the month first with points
    orders = [order for order in orders if order == likely] or orders
    if (rival := next((order for order in orders if not days[order].equals(days[orders[0]])), None)) is None:
        note(f"Dates are {_ORDER_NAMES[orders[0]]}: {example!r} is on {days[orders[0]][0]:%Y-%m-%d}.")
        return orders[0]
    unbroken = [order for order in orders if span[order] == days[order].nunique() - 1 > 1]
    if warn and (divided or np.ptp(seconds) >= 18 * 3600) and unbroken in (["dmy"], ["mdy"]):
        taken, other = ("true", "false") if unbroken == ["dmy"] else ("false", "true")
        warn(
            f"The dates read both ways. Took them {_ORDER_NAMES[unbroken[0]]}, since only then do the days run on.",
            f"If that is right, set --data.day_first {taken}; if not, --data.day_first {other}.",
        )
        return unbroken[0]
    day = int(np.argmax(days[rival] != days[orders[0]]))
    index, options = int(np.argmax(codes == ambiguous[day])), (days[order][day] for order in (orders[0], rival))
    cause = f"The date {texts[index]!r} is ambiguous: it could be {' or '.join(f'{x:%d %B %Y}' for x in options)}."
    fix = "If the day is first, set --data.day_first true; if the month is, --data.day_first false."
    raise complain(cause, fix + " If the year is, give a pattern with --data.time_format." * ("ymd" in orders), index)

"""The time between steps, and its one spelling."""

import re
from typing import NamedTuple

from datamodules.errors import UserError
from datamodules.timetable import timetable_of

DAY = 86_400e6
_UNITS = {"D": DAY, "h": 3600e6, "min": 60e6, "s": 1e6, "ms": 1e3, "us": 1.0}
_SPELLINGS = {
    r"w|w-[a-z]{3}|wk|weeks?|weekly": 7 * DAY,
    r"d|days?|daily": DAY,
    r"h|hrs?|hours?|hourly": _UNITS["h"],
    r"t|mins?|minutes?": _UNITS["min"],
    r"s|secs?|seconds?": _UNITS["s"],
    r"ms|milliseconds?": _UNITS["ms"],
    r"us|microseconds?": 1.0,
}
_MONTHS = {r"M[SE]?|(?i:mo|months?|monthly)": 1, r"Q[SE]?(-\w+)?|(?i:quarters?|quarterly)": 3}
_MONTHS[r"[YA][SE]?(-\w+)?|(?i:years?|yearly|annual)"] = 12


class Step(NamedTuple):
    """A step's size in a unit: "number", "us" (microseconds), or months by their start "MS" or end "ME"."""

    size: float
    unit: str

    @property
    def monthly(self) -> bool:
        return self.unit in ("MS", "ME")

    @property
    def frequency(self) -> str | float:
        """As `Series.frequency` has it."""
        if self.unit == "number":
            return float(self.size)
        if self.monthly:
            return self.unit if self.size == 1 else f"{self.size:.0f}{self.unit}"
        size = max(1, round(self.size))
        return next(f"{size // int(length)}{unit}" for unit, length in _UNITS.items() if size % length == 0)


def parse_frequency(frequency: str | float) -> Step:
    """Read 5min, 5T, 1 hour, weekly, MS, 0.01 and the like. A timetable gives the length of its steps."""
    if (timetable := timetable_of(frequency)) is not None:
        return Step(1e6 * timetable.step_seconds, "us")
    found = re.fullmatch(r"(\d*\.?\d+(?:e[+-]?\d+)?)?\s*([A-Za-z-]*)", str(frequency).strip())
    if found and found[0] and (count := float(found[1] or 1)) > 0:
        if not found[2]:
            return Step(count, "number")
        for pattern, months in _MONTHS.items():
            if re.fullmatch(pattern, found[2]) and count.is_integer():
                return Step(count * months, "ME" if re.fullmatch(r"[MQYA]E?(-\w+)?", found[2]) else "MS")
        for pattern, length in _SPELLINGS.items():
            if re.fullmatch(pattern, found[2].lower()) and count * length >= 1:
                return Step(float(round(count * length)), "us")
    fix = "Set --data.frequency to, say, 30s, 5min, 1h, 1D, B (business days) or MS (months), or to a plain number."
    raise UserError(f"{frequency!r} is not a frequency.", fix)


def is_dated(frequency: str | float) -> bool:
    return parse_frequency(frequency).unit != "number"

"""The time between steps, and its one spelling."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from pandas.tseries.frequencies import to_offset

from datamodules.errors import UserError
from datamodules.time.timetable import timetable_of

DAY = 86_400e6
_UNITS = {"D": DAY, "h": 3600e6, "min": 60e6, "s": 1e6, "ms": 1e3, "us": 1.0}
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_ALIASES = {  # what people and older versions of pandas write
    "ME": "M",
    "QE": r"Q(-\w+)?",
    "YE": r"[YA]E?(-\w+)?",
    "MS": "MS|(?i:mo|months?|monthly)",
    "QS": "(?i:quarters?|quarterly)",
    "YS": r"AS(-\w+)?|(?i:years?|yearly|annual)",
    "W": "(?i:w(-[a-z]{3})?|wk|weeks?|weekly)",
    "D": "(?i:d|days?|daily)",
    "h": "(?i:h|hrs?|hours?|hourly)",
    "min": "(?i:t|mins?|minutes?)",
    "s": "(?i:s|secs?|seconds?)",
    "ms": "milliseconds?",
    "us": "microseconds?",
}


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


@lru_cache(maxsize=64)
def parse_frequency(frequency: str | float) -> Step:
    """Read 5min, 5T, 1 hour, weekly, MS, 0.01 and the like. A timetable gives the length of its steps."""
    if (timetable := timetable_of(frequency)) is not None:
        return Step(1e6 * timetable.step_seconds, "us")
    found = re.fullmatch(r"(\d*\.?\d+(?:e[+-]?\d+)?)?\s*([A-Za-z-]*)", str(frequency).strip())
    if found and found[0] and (count := float(found[1] or 1)) > 0:
        if not found[2]:
            return Step(count, "number")
        unit = next((unit for unit, pattern in _ALIASES.items() if re.fullmatch(pattern, found[2])), found[2])
        with suppress(ValueError, OverflowError):
            offset = to_offset(f"{count:.9f}".rstrip("0").rstrip(".") + unit)
            if months := re.match(r"([MQY])([SE])", offset.rule_code):
                return Step(float(offset.n * _MONTHS[months[1]]), f"M{months[2]}")
            if (size := 7 * DAY * offset.n if unit == "W" else offset.nanos / 1e3) >= 1:
                return Step(float(round(size)), "us")
    fix = "Set --data.frequency to, say, 30s, 5min, 1h, 1D, B (business days) or MS (months), or to a plain number."
    raise UserError(f"{frequency!r} is not a frequency.", fix)

"""Frequencies whose steps are unevenly spaced: business days, opening hours, or some days of each month.

A series on a timetable has no steps at the closed times, so one step after Friday is Monday.
"""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from datamodules.errors import UserError

DAY_MINUTES = 1440
WEEK_MINUTES = 7 * DAY_MINUTES
LAST_DAY = 31  # stands for each month's last day
_MONDAY = pd.Timestamp("1970-01-05")
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_SHORT_NAMES = {"B": "1D Mon-Fri", "SMS": "monthly 1,15", "SME": "monthly 15,last"}  # as pandas has them
_FIX = "Write it as B, SMS, '1D Sun-Thu', '1h Mon-Fri 09:00-16:00; Sat 09:00-12:00' or 'monthly 1,11,21'."


@dataclass(frozen=True)
class Timetable(ABC):
    """The open `slots` of a cycle, ascending, by the local clock. Ticks number the open times from a fixed date."""

    slots: tuple[int, ...]

    @property
    def frequency(self) -> str:
        """As `Series.frequency` has it."""
        text = self._text()
        return next((name for name, meaning in _SHORT_NAMES.items() if meaning == text), text)

    @property
    @abstractmethod
    def step_seconds(self) -> float:
        """The length of one step."""

    @abstractmethod
    def steps_in(self, seconds: float) -> float:
        """How many steps a day, a week or a year has. It is 0 for a day, where the open days differ in length."""

    @abstractmethod
    def _text(self) -> str: ...

    @abstractmethod
    def _locate(self, wall: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """Each time's cycle, and its place within that."""

    @abstractmethod
    def _wall(self, cycles: np.ndarray, slots: np.ndarray) -> pd.DatetimeIndex:
        """The inverse of `_locate`."""

    def ticks(self, times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """The tick at or before each time, and whether the time is an open one."""
        cycles, places = self._locate(times.tz_localize(None))
        index = np.searchsorted(self.slots, places, side="right") - 1
        return cycles * len(self.slots) + index, np.take(self.slots, index) == places

    def times(self, ticks: np.ndarray, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The times of some ticks, in the zone of `like`."""
        cycles, index = np.divmod(ticks, len(self.slots))
        wall = self._wall(cycles, np.take(self.slots, index)).as_unit("us")
        return wall.tz_localize(like.tz, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


@dataclass(frozen=True)
class Weekly(Timetable):
    """Slots are minutes from the start of Monday, and a step lasts `minutes`."""

    minutes: int

    @property
    def step(self) -> str:
        """The frequency of the same steps without closed times."""
        unit, length = next(each for each in (("D", DAY_MINUTES), ("h", 60), ("min", 1)) if self.minutes % each[1] == 0)
        return f"{self.minutes // length}{unit}"

    @property
    def step_seconds(self) -> float:
        return 60.0 * self.minutes

    def steps_in(self, seconds: float) -> float:
        if seconds > 60 * DAY_MINUTES:
            return len(self.slots) * seconds / (60 * WEEK_MINUTES)
        hours = self._days_by_hours()
        return len(next(iter(hours))) if len(hours) == 1 else 0

    def _days_by_hours(self) -> dict[tuple[int, ...], list[int]]:
        days, clock = np.divmod(self.slots, DAY_MINUTES)
        found: dict[tuple[int, ...], list[int]] = {}
        for day in np.unique(days):
            found.setdefault(tuple(clock[days == day].tolist()), []).append(int(day))
        return found

    def _text(self) -> str:
        parts = []
        for hours, days in self._days_by_hours().items():
            words = [] if len(days) == 7 else [_ranges({day: _DAYS[day] for day in days}, 1)]
            if hours != tuple(range(0, DAY_MINUTES, self.minutes)):
                words.append(_ranges({each: f"{each // 60:02}:{each % 60:02}" for each in hours}, self.minutes))
            parts.append(" ".join(words))
        return f"{self.step} {'; '.join(parts)}".strip()

    def _locate(self, wall: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(minutes_since_a_monday(wall), WEEK_MINUTES)

    def _wall(self, cycles: np.ndarray, slots: np.ndarray) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(_MONDAY.to_datetime64() + (cycles * WEEK_MINUTES + slots).astype("timedelta64[m]"))


@dataclass(frozen=True)
class Monthly(Timetable):
    """Slots are days of the month, up to 27, or `LAST_DAY`."""

    @property
    def step_seconds(self) -> float:
        return 365.25 * 60 * DAY_MINUTES / (12 * len(self.slots))

    def steps_in(self, seconds: float) -> float:
        return seconds / self.step_seconds

    def _text(self) -> str:
        return "monthly " + ",".join("last" if day == LAST_DAY else str(day) for day in self.slots)

    def _locate(self, wall: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        return wall.to_numpy().astype("datetime64[M]").astype(np.int64), days_of_month(wall)

    def _wall(self, cycles: np.ndarray, slots: np.ndarray) -> pd.DatetimeIndex:
        last = slots == LAST_DAY
        firsts = (cycles + last).astype("datetime64[M]").astype("datetime64[D]")
        return pd.DatetimeIndex(firsts + np.where(last, -1, slots - 1).astype("timedelta64[D]"))


def minutes_since_a_monday(wall: pd.DatetimeIndex) -> np.ndarray:
    """Times without a zone as whole minutes, to the nearest."""
    return np.rint((wall - _MONDAY).total_seconds().to_numpy() / 60).astype(np.int64)


def days_of_month(wall: pd.DatetimeIndex) -> np.ndarray:
    return np.where(wall.is_month_end, LAST_DAY, wall.day)


@cache
def timetable_of(frequency: str | float | None) -> Timetable | None:
    """The timetable that a frequency spells, or None for an evenly spaced one."""
    text = str(frequency).strip()
    head, _, rest = _SHORT_NAMES.get(text.upper(), text).partition(" ")
    if head.lower() != "monthly" and not re.search(rf"\d:\d|\b({'|'.join(_DAYS)})\b", rest, re.IGNORECASE):
        return None
    try:
        return (_monthly(rest) if head.lower() == "monthly" else _weekly(head, rest)) if rest else None
    except ValueError:
        raise UserError(f"{frequency!r} is not a frequency.", _FIX) from None


def _monthly(text: str) -> Monthly:
    days = {LAST_DAY if word.strip().lower() == "last" else int(word) for word in text.split(",")}
    if not days <= {*range(1, 28), LAST_DAY}:
        raise ValueError(text)
    return Monthly(tuple(sorted(days)))


def _weekly(step: str, text: str) -> Weekly:
    minutes = pd.Timedelta(step).total_seconds() / 60
    if not (minutes >= 1 and minutes.is_integer() and DAY_MINUTES % minutes == 0):
        raise ValueError(step)
    slots: set[int] = set()
    for part in text.split(";"):
        days, hours = [], []
        for word in part.replace(",", " ").split():
            first, _, last = word.title().partition("-")
            if ":" in word:
                start, end = (_minute_of_day(each) for each in (first, last or first))
                hours += [
                    (start + each) % DAY_MINUTES for each in range(0, (end - start) % DAY_MINUTES + 1, int(minutes))
                ]
            else:
                start, end = _DAYS.index(first), _DAYS.index(last or first)
                days += [(start + each) % 7 for each in range((end - start) % 7 + 1)]
        if days or hours:
            open_hours = hours or range(0, DAY_MINUTES, int(minutes))
            slots |= {day * DAY_MINUTES + hour for day in days or range(7) for hour in open_hours}
    return Weekly(tuple(sorted(slots)), int(minutes))


def _minute_of_day(text: str) -> int:
    hour, minute = map(int, text.split(":"))
    if not (0 <= hour < 24 and 0 <= minute < 60):
        raise ValueError(text)
    return 60 * hour + minute


def _ranges(names: dict[int, str], step: int) -> str:
    """Ascending named numbers, with each run of neighbours as first-last."""
    numbers = np.array(list(names))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != step) + 1)
    return ",".join(names[run[0]] if len(run) == 1 else f"{names[run[0]]}-{names[run[-1]]}" for run in runs)


def find_timetable(times: pd.DatetimeIndex) -> Timetable | None:
    """The timetable that some times keep to, if their holes recur too regularly to be chance."""
    wall = times.unique().sort_values().tz_localize(None)
    if len(wall) < 6 or np.ptp(np.diff(wall.asi8)) == 0 or not wall.is_unique or (wall != wall.floor("min")).any():
        return None
    minutes = minutes_since_a_monday(wall)
    step = int(np.gcd.reduce(np.diff(minutes), initial=DAY_MINUTES))
    candidates: list[tuple[Timetable, int, int]] = []  # each with its cycle's length in minutes, and its possible slots
    for cycle in (WEEK_MINUTES, DAY_MINUTES):
        slots = np.unique(minutes % cycle)
        if np.ptp(np.diff(slots, append=slots[0] + cycle)):
            week = (np.arange(0, WEEK_MINUTES, cycle)[:, None] + slots).ravel()
            candidates.append((Weekly(tuple(week.tolist()), step), cycle, cycle // step))
    days = np.unique(days_of_month(wall))
    if (wall == wall.normalize()).all() and 2 <= len(days) <= 4 and np.diff(days, append=days[0] + 30).min() >= 5:
        candidates += [] if {28, 29, 30} & set(days) else [(Monthly(tuple(days.tolist())), 30 * DAY_MINUTES, 0)]
    return next((each for each, cycle, places in candidates if _is_kept(each, wall, cycle, places)), None)


def _is_kept(timetable: Timetable, wall: pd.DatetimeIndex, cycle: int, places: int) -> bool:
    """Whether each slot is usually filled, and gaps as rare as theirs would hardly leave one of `places` empty."""
    ticks = timetable.ticks(wall)[0]
    span, cycles = ticks[-1] - ticks[0] + 1, (wall[-1] - wall[0]).total_seconds() / (60 * cycle)
    if cycles < 2.5 or len(ticks) < 0.6 * span:
        return False
    slots = len(timetable.slots) // (7 if cycle == DAY_MINUTES else 1)
    filled, offered = (np.bincount(each % slots, minlength=slots) for each in (ticks, ticks[0] + np.arange(span)))
    gap_rate = (span - len(ticks) + 1) / (span + 1)
    return bool((2 * filled >= offered).all() and places * gap_rate ** round(cycles) < 0.01)

"""Which days are weekend days and which are holidays."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.date_list import read_dates
from datamodules.readers.options import SeriesOptions
from datamodules.time.public_holidays import Year, kept_by_most_regions, year_of

DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


@dataclass(frozen=True)
class DaysOff:
    """A network's weekend and holidays, as plain values that a checkpoint can hold.

    A checkpoint of format 1 or 2 lacks the last two, and their defaults give the calendar that its weights learnt.

    Attributes:
        weekend: Days of the week, with Monday as 0.
        holidays: A country, a country and region, or the file that `dates` came from. None for no holidays.
        dates: The ISO dates that the file listed. None where `holidays` is no file.
        complete: Count the holidays of most regions and the weekend days that are worked, and refuse unknown years.
        local_weekend: Take the place's weekend in place of `weekend`, in the years when it has one of its own.
    """

    weekend: tuple[int, ...] = (5, 6)
    holidays: str | None = None
    dates: tuple[str, ...] | None = None
    complete: bool = False
    local_weekend: bool = False

    def with_weekend(self, names: list[str] | str | None) -> "DaysOff":
        """The same with another weekend, given as day names. None changes nothing."""
        return self if names is None else replace(self, weekend=parse_weekend(names), local_weekend=False)

    def with_holidays(self, name: str | None, options: SeriesOptions) -> "DaysOff":
        """The same with the holidays of a place or file. None changes nothing, nor does its own file, once gone."""
        if name is None:
            return self
        path = Path(name).expanduser()
        same = self.holidays is not None and path.name.casefold() == Path(self.holidays).name.casefold()
        if path.is_file():
            dates = tuple(read_dates(path, options).strftime("%Y-%m-%d"))
            return replace(self, holidays=name, dates=dates, complete=self.complete or not same)
        if same:
            return self
        year_of(name, 2024)  # refuses an unknown place
        return DaysOff(self.weekend, name, complete=True, local_weekend=self.weekend == DaysOff.weekend)

    def is_holiday(self, days: pd.DatetimeIndex) -> np.ndarray:
        """Which of some midnights, without a time zone, begin a holiday."""
        dates: list[object] = list(self.dates or ())
        for number, year in self._years(days).items():
            dates += [*year.holidays, *(kept_by_most_regions(str(self.holidays), number) if self.complete else ())]
        return _among(days, dates)

    def is_weekend(self, days: pd.DatetimeIndex) -> np.ndarray:
        """Which of some midnights, without a time zone, begin a weekend day that is not worked."""
        found = np.array(days.day_of_week.isin(self.weekend))
        for number, year in self._years(days).items() if self.complete else ():
            if self.local_weekend and year.weekend:
                found = np.where(days.year == number, _among(days, year.weekend), found)
            found &= ~_among(days, year.workdays)
        return found

    def check(self, times: pd.DatetimeIndex) -> tuple[str, ...]:
        """Refuse times whose holidays are unknown. A calendar that is not `complete` gets a sentence instead."""
        times = times.tz_localize(None)
        if self.dates:
            first, last = (pd.Timestamp(date) for date in (self.dates[0], self.dates[-1]))
            outside = (times.year > last.year) | (times <= first - pd.Timedelta(days=366))
            unknown = sorted(times.year[outside].unique())
            source = f"{Path(str(self.holidays)).name}, which runs from {first.date()} to {last.date()},"
            fix = "add those to the file"
        else:
            unknown = sorted(number for number, year in self._years(times).items() if not year.covered)
            source, fix = "the package holidays", "give --data.holidays a file of dates, upgrade the package"
        if not unknown:
            return ()
        years = f"{unknown[0]} and {len(unknown) - 1} more of these years" if len(unknown) > 1 else str(unknown[0])
        cause = f"{source} lacks the holidays of {f'{self.holidays} in ' * (not self.dates)}{years}"
        if self.complete:
            raise UserError(cause, f"{fix}, leave out those years, or train without --data.holidays")
        return (f"This checkpoint keeps its calendar, though {cause}.",)

    def _years(self, days: pd.DatetimeIndex) -> dict[int, Year]:
        if self.holidays is None or self.dates is not None:
            return {}
        return {int(number): year_of(self.holidays, int(number)) for number in pd.unique(days.array.year)}


def _among(days: pd.DatetimeIndex, dates: Iterable[object]) -> np.ndarray:
    return np.isin(days.to_numpy().astype("datetime64[D]"), np.array(list(dates), "datetime64[D]"))


def parse_weekend(names: list[str] | str) -> tuple[int, ...]:
    """Days of the week, from English names or their first two letters at least. "none" names no day."""
    words = re.findall(r"[^\s,+/]+", names if isinstance(names, str) else ",".join(names))
    days = set()
    for word in [] if [word.lower() for word in words] == ["none"] else words:
        found = [day for day, name in enumerate(DAY_NAMES) if name.startswith(word.lower())]
        if len(word) < 2 or not found:
            raise UserError(f"{word!r} is no day of the week", "name the days, as in --data.weekend Friday,Saturday")
        days.add(found[0])
    if len(days) == len(DAY_NAMES):
        raise UserError("--data.weekend names every day of the week", "name the days off alone, as in Friday,Saturday")
    return tuple(sorted(days))

"""Which days are weekend days and which are holidays."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import UserError, some
from datamodules.readers.date_list import read_dates
from datamodules.readers.options import SeriesOptions

DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_PLACE = re.compile(r"([A-Za-z]{2,3})(?:[-_]([^./\\]+))?")
_FIX = "give --data.holidays a country code such as US, a country and region such as US-IL, or a file of dates"


@dataclass(frozen=True)
class DaysOff:
    """A network's weekend and holidays, as plain values that a checkpoint can hold.

    Attributes:
        weekend: Days of the week, with Monday as 0.
        holidays: A country, a country and region, or the file that `dates` came from. None for no holidays.
        dates: The ISO dates that the file listed. None where `holidays` is no file.
    """

    weekend: tuple[int, ...] = (5, 6)
    holidays: str | None = None
    dates: tuple[str, ...] | None = None

    def with_weekend(self, names: list[str] | str | None) -> "DaysOff":
        """The same with another weekend, given as day names. None changes nothing."""
        return self if names is None else replace(self, weekend=parse_weekend(names))

    def with_holidays(self, name: str | None, options: SeriesOptions) -> "DaysOff":
        """The same with the holidays of a place or file. None changes nothing, nor does its own file, once gone."""
        if name is None:
            return self
        if (path := Path(name).expanduser()).is_file():
            return replace(self, holidays=name, dates=tuple(read_dates(path, options).strftime("%Y-%m-%d")))
        if self.dates is not None and path.name == Path(str(self.holidays)).name:
            return self
        _public_holidays(name, 2000)  # refuses an unknown place
        return replace(self, holidays=name, dates=None)

    def is_holiday(self, days: pd.DatetimeIndex) -> np.ndarray:
        """Which of some midnights, without a time zone, begin a holiday."""
        dates: list[object] = list(self.dates or ())
        if self.holidays is not None and self.dates is None:
            dates = [date for year in days.year.unique() for date in _public_holidays(self.holidays, int(year))]
        return np.isin(days.to_numpy().astype("datetime64[D]"), np.array(dates, "datetime64[D]"))

    def remarks(self, times: pd.DatetimeIndex) -> tuple[str, ...]:
        """A sentence for the user where a file of dates does not span the series."""
        if not self.dates:
            return ()
        first, last = (pd.Timestamp(date) for date in (self.dates[0], self.dates[-1]))
        start, end = times[[0, -1]].tz_localize(None)
        if max(first - start, end - last) < pd.Timedelta(days=366) and first <= end and start.normalize() <= last:
            return ()
        return (
            f"The holidays in {Path(str(self.holidays)).name} run from {first.date()} to {last.date()}, and the series "
            f"from {start.date()} to {end.date()}. No other day counts as a holiday.",
        )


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


@lru_cache(maxsize=1024)
def _public_holidays(place: str, year: int) -> tuple[object, ...]:
    if not (found := _PLACE.fullmatch(place.strip())):
        raise UserError(f"--data.holidays {place!r} is neither a file nor a country code", _FIX)
    import holidays

    try:
        country = holidays.country_holidays(found[1].upper())
    except NotImplementedError:
        raise UserError(f"there is no country {found[1]!r}, and no file {place!r}", _FIX) from None
    regions = {name.casefold(): name for name in (*country.subdivisions, *country.subdivisions_aliases)}
    if found[2] and found[2].casefold() not in regions:
        choice = f"give one of {some(country.subdivisions, 60)}, or " if country.subdivisions else "give "
        raise UserError(f"{found[1].upper()} has no region {found[2]!r}", f"{choice}the country alone")
    region = regions[found[2].casefold()] if found[2] else None
    return tuple(holidays.country_holidays(found[1].upper(), subdiv=region, years=year))

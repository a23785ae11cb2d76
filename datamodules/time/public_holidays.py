"""What the package holidays knows of a country or region, a year at a time."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

from datamodules.errors import UserError, some

_PLACE = re.compile(r"([A-Za-z]{2,3})(?:[-_]([^./\\]+))?")
_FIX = "give --data.holidays a country code such as US, a country and region such as US-IL, or a file of dates"
_MOST_REGIONS, _FRIDAY = 0.75, 4


@dataclass(frozen=True)
class Year:
    """One year of a place.

    Attributes:
        covered: Whether the package has all its holidays.
        holidays: The public holidays, and the days on which they are observed.
        workdays: The weekend days that are worked in exchange for a day off.
        weekend: The days of a weekend that holds Fridays. Empty where there is none: the package gives several
            countries Sunday alone, which is the law's day of rest and not their weekend.
    """

    covered: bool
    holidays: tuple[date, ...]
    workdays: tuple[date, ...]
    weekend: tuple[date, ...]


@lru_cache(maxsize=1024)
def year_of(place: str, year: int) -> Year:
    """A year of a place such as US or US-IL. An unknown place is refused."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)  # how India says that a year lacks its lunar holidays
        known = _calendar(*_codes(place), year)
    covered = known.start_year <= year <= known.end_year and not any(each.category is UserWarning for each in heard)
    days = [date(year, 1, 1) + timedelta(number) for number in range(date(year, 12, 31).timetuple().tm_yday)]
    weekend = [day for day in days if known.is_weekend(day)]
    return Year(
        covered,
        holidays=tuple(known),
        workdays=tuple(day for day in known.weekend_workdays if day.year == year and day not in known),
        weekend=tuple(weekend) if any(day.weekday() == _FRIDAY for day in weekend) else (),
    )


@lru_cache(maxsize=1024)
def kept_by_most_regions(place: str, year: int) -> tuple[date, ...]:
    """The holidays of three quarters of a country's regions. For a country the package lists those that all keep."""
    country, region = _codes(place)
    regions = () if region else _calendar(country).subdivisions
    with warnings.catch_warnings(action="ignore"):
        counts = Counter(day for each in regions for day in _calendar(country, each, year))
    return tuple(day for day, count in counts.items() if count >= _MOST_REGIONS * len(regions))


def _calendar(country: str, region: str | None = None, year: int | None = None) -> Any:
    import holidays

    return holidays.country_holidays(country, subdiv=region, years=year, expand=False)


def _codes(place: str) -> tuple[str, str | None]:
    """The package's names for a country and its region."""
    if not (found := _PLACE.fullmatch(place.strip())):
        raise UserError(f"--data.holidays {place!r} is neither a file nor a country code", _FIX)
    from holidays.registry import COUNTRIES, FINANCIAL

    # The package looks a code up among all its names, where MAR is the month. It spells Morocco's code MOR.
    classes = {code: names[0] for names in (*FINANCIAL.values(), *COUNTRIES.values()) for code in names[1:]}
    if (country := (classes | {"MAR": "Morocco"}).get(found[1].upper())) is None:
        raise UserError(f"there is no country {found[1]!r}, and no file {place!r}", _FIX)
    known = _calendar(country)
    regions = {name.casefold(): name for name in (*known.subdivisions, *known.subdivisions_aliases)}
    if found[2] and found[2].casefold() not in regions:
        choice = f"give one of {some(known.subdivisions, 60)}, or " if known.subdivisions else "give "
        raise UserError(f"{found[1].upper()} has no region {found[2]!r}", f"{choice}the country alone")
    return country, regions[found[2].casefold()] if found[2] else None

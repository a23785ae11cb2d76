"""Put times in the network's local time."""

import datetime
import re
import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import Complaint
from datamodules.readers.source import Source

# Of the many zones that share their clock changes, name a well-known one.
_FAMILIAR = ["America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "Europe/London"]
_FAMILIAR += ["Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"]
_BY_NAME = dict(
    zip(("EST/EDT", "CST/CDT", "MST/MDT", "PST/PDT", "GMT/BST", "CET/CEST", "EET/EEST"), _FAMILIAR, strict=False)
)
_BY_NAME |= {"WET/WEST": "Europe/Lisbon", "MEZ/MESZ": "Europe/Berlin"}
_MOMENT = pd.Timedelta(1, "us")
ZONE_FIX = "Give the network's time zone, such as --data.timezone America/Los_Angeles."


def from_offsets(source: Source, wall: np.ndarray, offsets: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
    """Times that carry UTC offsets, in a zone whose clock shows them as written unless `zone` is given."""
    instants = pd.DatetimeIndex(wall - (offsets * 1e6).astype("timedelta64[us]")).tz_localize("UTC")
    if zone:
        return instants
    if np.ptp(offsets) == 0:
        return instants.tz_convert(datetime.timezone(datetime.timedelta(seconds=offsets[0])))
    sample = np.linspace(0, len(wall) - 1, 50).astype(int)
    for name in (*_FAMILIAR, *sorted(zoneinfo.available_timezones())):
        if all(np.array_equal(instants[i].tz_convert(name).tz_localize(None), wall[i]) for i in (sample, slice(None))):
            source.note(f"The UTC offset changes as it does in {name}, so that zone is used (see --data.timezone).")
            return instants.tz_convert(name)
    raise source.error("The times have several UTC offsets that fit no one time zone.", ZONE_FIX, "time column")


def find_zone(name: str) -> datetime.tzinfo:
    """The zone of a name such as Europe/Berlin, or of an offset such as -05:00."""
    try:
        if re.fullmatch(r"[+-]\d\d:\d\d", name):
            return datetime.timezone(pd.Timedelta(f"{name}:00"))
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise UserError(f"{name!r} is not a time zone.", ZONE_FIX) from None


def zone_in_name(name: str, times: pd.DatetimeIndex) -> str | None:
    """The zone in a header or cell such as Time (CET/CEST), if its clocks change within these times."""
    found = re.search(r"[A-Z]{3}/[A-Z]{3,4}", name)
    zone = _BY_NAME.get(found[0]) if found and times.tz is None else None
    return zone if zone and (skipped(times, zone) | _twice(times, zone)).any() else None


def zone_that_repeats(times: pd.DatetimeIndex) -> str | None:
    """A well-known zone whose clocks went back at each of these times."""
    starting = [zone for zone in _FAMILIAR if _twice(times, zone).all()]
    return next(iter(starting + [zone for zone in _FAMILIAR if _twice(times - _MOMENT, zone).all()]), None)


def skipped(times: pd.DatetimeIndex, zone: str) -> np.ndarray:
    """Which times are in the hour that the clocks left out, or end it."""
    early = np.ones(len(times), bool)
    at, before = (each.tz_localize(find_zone(zone), early, "NaT").isna() for each in (times, times - _MOMENT))
    return at | before


def _twice(times: pd.DatetimeIndex, zone: str) -> np.ndarray:
    return times.tz_localize(find_zone(zone), "NaT", "shift_forward").isna()


def to_local(
    times: pd.DatetimeIndex,
    zone: str | None,
    complain: Complaint,
    groups: np.ndarray | None = None,
    marks: Callable[[], np.ndarray] | None = None,
) -> pd.DatetimeIndex:
    """Convert times that have a zone to `zone`, and take the others as readings of its clock.

    Of two equal times in one of the `groups` (a node, in a long table), the rows' `marks` tell which came first, such
    as a DST flag; or else their order does. Times that end their intervals meet a change one step later than others.
    """
    if zone is None:
        return times
    local = find_zone(zone)
    if times.tz is not None or local.utcoffset(None) is not None:
        return times.tz_localize(local) if times.tz is None else times.tz_convert(local)
    rows = pd.DataFrame({"group": 0 if groups is None else groups, "time": times, "day": times.normalize()})
    summer = np.ones(len(times), bool)
    if (absent := times.tz_localize(local, summer, "NaT").isna()).any():
        _check_skipped(rows, absent, local, complain)
    twice, after = _twice(times, zone), _twice(times - _MOMENT, zone)
    surplus = pd.Series(after.astype(int) - twice).groupby(rows.day).transform("sum").to_numpy()
    ending = (surplus > 0) & (after | twice) & rows.day.isin(rows.day[after & ~twice & rows.duplicated()]).to_numpy()
    shift = pd.to_timedelta(ending.astype(int), "us")
    if (twice := np.where(ending, after, twice)).any():
        summer[_second_times(rows, twice, marks() if marks else None, zone, complain)] = False
    return (times - shift).tz_localize(local, summer, "shift_forward") + shift


def _check_skipped(rows: pd.DataFrame, absent: np.ndarray, zone: datetime.tzinfo, complain: Complaint) -> None:
    """An interval may end at 02:00 as the clocks go forward, if no other ends at 03:00, which is the same moment."""
    times = pd.DatetimeIndex(rows.time[absent])
    moved = times.tz_localize(zone, nonexistent="shift_forward").tz_localize(None)
    taken = pd.MultiIndex.from_arrays([rows.group[absent], moved]).isin(
        pd.MultiIndex.from_frame(rows[["group", "time"]])
    )
    if (wrong := taken | (times - _MOMENT).tz_localize(zone, nonexistent="NaT").isna()).any():
        fix = "If the file's clock never changes, leave out --data.timezone. If it is UTC, write Z after each time."
        cause = f"{times[wrong][0]} does not exist in {zone}: the clocks went forward."
        raise complain(cause, fix, int(np.flatnonzero(absent)[wrong][0]))


def _second_times(
    rows: pd.DataFrame, twice: np.ndarray, marks: np.ndarray | None, zone: str, complain: Complaint
) -> np.ndarray:
    """The rows, among those whose time came twice, that are of the second time."""
    if marks is not None and (~twice).any():
        plain = rows[~twice].assign(mark=marks[~twice]).sort_values("time")
        before = plain.mark.to_numpy()[np.maximum(plain.time.searchsorted(rows.time[twice]) - 1, 0)]
        changed = marks[twice] != before  # the first time is marked as the times before it are
        if changed.any() and not rows[twice].assign(changed=changed).duplicated().any():
            return np.flatnonzero(twice)[changed]
    moves = rows[~twice].groupby("group").time.diff().dt.total_seconds()
    forward, backward = (moves > 0).any(), (moves < 0).any()
    repeated = rows[twice][:: -1 if backward else 1]
    if forward and backward:
        cause = f"{repeated.time.iloc[0]} came twice in {zone}, and the rows are in no order that tells which is meant."
        raise complain(cause, "Sort the rows as they were recorded, or write UTC offsets.", int(repeated.index[0]))
    gone_back = repeated.time < repeated.groupby(["group", "day"]).time.cummax()
    second = repeated.duplicated() | gone_back.groupby([repeated.group, repeated.day]).cummax()
    return second.index[second].to_numpy()

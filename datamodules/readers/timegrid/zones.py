"""Put times in the network's local time."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import Complaint
from datamodules.readers.source import Source

# Of the many zones that share their clock changes, name a well-known one.
_FAMILIAR = ["America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "Europe/London"]
_FAMILIAR += ["Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"]
_ZONE_FIX = "Give the network's time zone, such as --data.timezone America/Los_Angeles."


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
    raise source.error("The times have several UTC offsets that fit no one time zone.", _ZONE_FIX, "time column")


def to_local(
    source: Source, times: pd.DatetimeIndex, zone: str | None, groups: np.ndarray | None, complain: Complaint
) -> pd.DatetimeIndex:
    """Convert times that have a zone to `zone`, and take the others as readings of its clock.

    Rows of one of the `groups` (a node, in a long table) tell by their order which of two equal times came first.
    """
    if zone is None:
        if str(times.tz) == "UTC":
            source.note("Times are in UTC. For local days and hours in calendar splits, set --data.timezone.")
        return times
    try:
        local = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise UserError(f"{zone!r} is not a time zone.", _ZONE_FIX) from None
    source.note(f"Times are local to {zone}.")
    if times.tz is not None:
        return times.tz_convert(local)
    summer = np.ones(len(times), bool)
    early = times.tz_localize(local, ambiguous=summer, nonexistent="NaT")
    if early.hasnans:
        row = int(early.isna().argmax())
        fix = "If the file's clock never changes, leave out --data.timezone. If it is UTC, write Z after each time."
        raise complain(f"{times[row]} does not exist in {zone}: the clocks went forward.", fix, row)
    twice = early != times.tz_localize(local, ambiguous=~summer)
    if not twice.any():
        return early
    rows = pd.DataFrame({"group": 0 if groups is None else groups, "time": times, "day": times.normalize()})
    moves = rows[~twice].groupby("group").time.diff().dt.total_seconds()
    forward, backward = (moves > 0).any(), (moves < 0).any()
    repeated = rows[twice][:: -1 if backward else 1]
    if forward and backward:
        cause = f"{repeated.time.iloc[0]} came twice in {zone}, and the rows are in no order that tells which is meant."
        raise complain(cause, "Sort the rows as they were recorded, or write UTC offsets.", int(repeated.index[0]))
    gone_back = repeated.time < repeated.groupby(["group", "day"]).time.cummax()
    second = repeated.duplicated() | gone_back.groupby([repeated.group, repeated.day]).cummax()
    summer[second.index[second]] = False
    return times.tz_localize(local, ambiguous=summer)

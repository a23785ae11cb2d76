"""New times in the zone of training, whose clock a model's calendar follows."""

import datetime
from dataclasses import replace

import pandas as pd

from datamodules.readers.cells.zones import find_zone
from datamodules.series import Series
from datamodules.time.clock import DAY, step_seconds

NO_ZONE = ""
_HOUR = datetime.timedelta(hours=1)


def zone_name(series: Series) -> str:
    """A name such as Europe/Berlin, a fixed offset such as -05:00, or `NO_ZONE`."""
    return zone_of(series.times)


def zone_of(times: pd.Index) -> str:
    """As `zone_name`, of some times."""
    if (zone := getattr(times, "tz", None)) is None:
        return NO_ZONE
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz
    offset = times[-1].strftime("%z")
    return name or f"{offset[:3]}:{offset[3:5]}"


def in_trained_zone(series: Series, trained: str | None) -> Series:
    """The series with its times in the `trained` zone, which is None where a checkpoint does not say."""
    if trained is None or (own := zone_name(series)) in (trained, NO_ZONE):
        return series
    if trained == NO_ZONE:
        warning = (
            f"The times are in the zone {own}, and those of training had none, so the clock is read as it is written. "
            "If training's clock was another, name its zone with --data.timezone."
        )
        return replace(series, warnings=(*series.warnings, warning))
    written, daily = series.times.tz_localize(None), (step_seconds(series.frequency) or 0) >= DAY
    times = series.times.tz_convert(zone := find_zone(trained))
    shift = times.tz_localize(None) - written
    if not shift.asi8.any() or (daily and (written == written.normalize()).all()):  # dates name the same days anywhere
        return series
    if isinstance(zone, datetime.timezone) and abs(shift).max() == _HOUR and _may_be_seasonal(series, own, zone):
        warning = (
            f"The UTC offset was {trained} in training and differs by an hour here. That is taken for daylight "
            f"saving, and the clock is read as it is written. If it is not, write the times with {trained}."
        )
        return replace(series, warnings=(*series.warnings, warning)) if own[0] in "+-" else series
    if daily and (abs((wall := times.tz_localize(None)) - wall.round("D")) <= _HOUR).all():
        times = wall.round("D").tz_localize(zone, nonexistent="shift_forward")
    notes = tuple(note for note in series.notes if not note.startswith("Times are in UTC"))
    return replace(series, times=times, notes=(*notes, f"Converted the times to {trained}, the zone of training."))


def _may_be_seasonal(series: Series, own: str, trained: datetime.timezone) -> bool:
    """Whether the series' own zone can have had training's offset in another season. UTC is taken for no local time."""
    if own[0] in "+-":
        return own != "+00:00"
    year = pd.date_range(end=series.times[-1], periods=12, freq="30D")
    return trained.utcoffset(None) in {time.utcoffset() for time in year}

"""Read a table's times, as dates or plain numbers, in the way that a `Clock` says."""

import re
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError, some
from datamodules.readers.cells.dates import Complaint, clock_seconds, looks_like_date, to_dates, without_extras
from datamodules.readers.cells.numbers import is_missing, looks_like_number, read_numbers
from datamodules.readers.cells.times_of_day import find_clock, part_numbers, within_days
from datamodules.readers.cells.zones import from_offsets
from datamodules.readers.source import Source
from datamodules.readers.table import Table, is_text, remembered
from datamodules.schema import Clock

Stamps = list[str] | np.ndarray  # distinct times: as text, as numbers, or as datetime64
UNIX = {"unix_s": 1e6, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}  # microseconds in each unit
LIMITS = {"year": (1000, 9998), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "yearday": (1, 366)}
LIMITS |= {"day": (1, 31), "hour": (0, 25), "minute": (0, 59), "interval": (1, 12), "slot": (0, 2400)}
_DECIMAL = re.compile(r"-?\d{1,7}(\.\d*)?")


def sample(table: Table, column: int) -> list[str]:
    cells = table.columns[column][:20].to_pylist()
    return [str(cell).strip() for cell in cells if cell is not None and not is_missing(str(cell))]


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column spells out dates. Plain numbers never do."""
    if not is_text(table.columns[column]):
        return pa.types.is_timestamp(table.columns[column].type)
    if all(cell and _DECIMAL.fullmatch(cell) for cell in table.columns[column][:3].to_pylist()):
        return False
    cells = sample(table, column)
    return 2 * sum(map(looks_like_date, cells)) >= len(cells) > 0


def holds_clock(table: Table, column: int) -> bool:
    cells = list(map(_with_colons, sample(table, column))) if is_text(table.columns[column]) else []
    return bool(cells) and all(
        re.search(r"^[^+-].*(:|[ap]\.?m)", cell.lower())
        and (clock_seconds(cell) is not None or ((clock := find_clock(cell)) and not clock.words))
        for cell in cells
    )


def _with_colons(clock: str) -> str:
    """18.30.00 as 18:30:00, and 18 Uhr as 18:00."""
    return re.sub(r"^(\d\d?) ?Uhr$", r"\1:00", re.sub(r"^(\d\d?)\.([0-5]\d)\.00$", r"\1:\2:00", clock))


def clocks_of(table: Table, column: int) -> tuple[np.ndarray, list[str]]:
    """As `Table.distinct`, with intervals by their starts. One cell such as 06:00-07:00 could hold a UTC offset."""
    codes, clocks = table.distinct(column)
    clocks = [_with_colons(clock.strip()) or "?" for clock in clocks]
    ends = {found[1] for clock in clocks if (found := re.search(r"[-\u2013] ?(\d.*)", clock))}
    starts = [start.seconds for start in map(find_clock, clocks) if start] if len(ends) > 2 else []
    if len(starts) < len(clocks):
        return codes, clocks
    return codes, [f"{start // 3600}:{start // 60 % 60:02}:{start % 60:02}" for start in starts]


@remembered
def stamps_of(table: Table, columns: dict[str, str]) -> tuple[np.ndarray, Stamps]:
    """A code for each row, and the distinct times. Columns of clocks and zones are joined to the dates."""
    column = table.keys[columns["time"]]
    codes, texts = table.distinct(column)
    texts = [text.strip() for text in texts]
    if blank := [index for index, text in enumerate(texts) if len(text) < 10 and is_missing(text)]:
        raise complaint(table, column, codes)("The time is blank.", "Fill it in, or delete the row.", blank[0])
    for part, cells_of in (("clock", clocks_of), ("zone", Table.labels)):
        if part in columns:
            texts = [re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text) for text in texts] if part == "clock" else texts
            more_codes, more = cells_of(table, table.keys[columns[part]])
            codes, joined = pd.factorize(codes.astype(np.int64) * len(more) + more_codes)
            texts = [f"{texts[pair // len(more)]} {more[pair % len(more)]}" for pair in joined]
    if 2 * sum(map(looks_like_number, texts[:20])) <= len(texts[:20]) or all(map(str.isdecimal, texts)):
        return codes, texts
    numbers = np.empty(len(texts))
    numbers[codes] = read_numbers(table, [column])[:, 0]
    return codes, numbers


def complaint(table: Table, column: int, codes: np.ndarray) -> Complaint:
    return lambda cause, fix, index: table.error(cause, fix, int(np.argmax(codes == index)), column)


def is_stored_time(table: Table, columns: dict[str, str]) -> bool:
    """Whether the times need no parsing, as in a DataFrame."""
    return "clock" not in columns and pa.types.is_timestamp(table.columns[table.at([columns["time"]])[0]].type)


@remembered
def read_times(table: Table, clock: Clock) -> pd.Index:
    """Each row's time. A zone that the cells themselves do not give is not applied yet."""
    columns = dict(zip(clock.columns, table.at(list(clock.columns.values())), strict=True))
    parts = {part: _whole(table, columns[part], *LIMITS[part]) for part in LIMITS if part in columns}
    if "time" not in columns:
        times = _from_parts(table, parts, clock)
        times += pd.to_timedelta(seconds_of(table, columns["clock"]) if "clock" in columns else 0, "s").as_unit("us")
    elif is_stored_time(table, clock.columns):
        times = pd.DatetimeIndex(table.columns[columns["time"]].to_pandas()).as_unit("us")
        if times.hasnans:
            row = times.isna().argmax()
            raise table.error("The time is blank.", "Fill it in, or delete the row.", row, columns["time"])
    else:
        codes, stamps = stamps_of(table, clock.columns)
        times = parse_times(table.source, stamps, clock, complaint(table, columns["time"], codes))[codes]
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if "clock" in columns and clock.day_starts:
        return times + pd.to_timedelta((seconds_of(table, columns["clock"]) < clock.day_starts).astype(int), "D")
    if (numbers := parts.get("slot", parts.get("hour"))) is None:
        return times
    if "interval" in parts:
        numbers = numbers * (3600 // clock.period) + parts["interval"] - 1
    times = within_days(times, numbers, clock, table.error)
    return times + pd.to_timedelta(parts["minute"], "min") if "minute" in parts else times


def seconds_of(table: Table, column: int) -> np.ndarray:
    codes, clocks = clocks_of(table, column)
    return np.array([clock_seconds(clock) or 0.0 for clock in clocks])[codes]


def _whole(table: Table, column: int, low: int, high: int) -> np.ndarray:
    numbers = part_numbers(table, column)
    if (wrong := (numbers < low) | (numbers > high)).any():
        cause = f"{table.cell(row := int(wrong.argmax()), column)!r} is not a whole number from {low} to {high}."
        raise table.error(cause, "Correct it, or name the column of times with --data.time_column.", row, column)
    return numbers


def _from_parts(table: Table, parts: dict[str, np.ndarray], clock: Clock) -> pd.DatetimeIndex:
    if "week" in parts:
        return week_starts(100 * parts["year"] + parts["week"], clock.format, table.error)
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts.get("month", 1)
    months = (12 * (parts["year"] - 1970) + month - 1).astype("datetime64[M]")
    days = months + (parts.get("day", parts.get("yearday", np.ones(1, int))) - 1).astype("timedelta64[D]")
    if (wrong := days.astype("datetime64[Y]" if "yearday" in parts else "datetime64[M]") != months).any():
        raise table.error("The year, month and day are not a date.", "Correct the row.", int(wrong.argmax()))
    return pd.DatetimeIndex(days.astype("datetime64[us]"))


def week_starts(numbers: np.ndarray, form: str | None, complain: Complaint) -> pd.DatetimeIndex:
    """The first days of weeks such as 202405: Mondays of ISO weeks, or else Sundays of the CDC's (MMWR) weeks."""
    from epiweeks import Week

    codes, distinct = pd.factorize(numbers)
    days = []
    for code, (year, week) in enumerate(divmod(number, 100) for number in distinct.tolist()):
        try:
            days.append(date.fromisocalendar(year, week, 1) if form == "isoweek" else Week(year, week).startdate())
        except (ValueError, OverflowError):
            fix = "Correct the row, or choose with --data.time_format isoweek or --data.time_format epiweek."
            cause = f"{year} has no {'ISO' if form == 'isoweek' else 'MMWR'} week {week}."
            raise complain(cause, fix, int(np.argmax(codes == code))) from None
    return pd.DatetimeIndex(np.array(days, "datetime64[us]")[codes])


def as_numbers(stamps: Stamps) -> np.ndarray:
    """NaN where a stamp is no number. A week such as 2024-05 is 202405."""
    if isinstance(stamps, np.ndarray):
        return stamps
    weeks = (re.sub(r"^(\d{4})[-/](\d\d?)$", lambda found: found[1] + found[2].zfill(2), text) for text in stamps)
    return np.array([float(text) if text.isdecimal() else np.nan for text in weeks])


def parse_times(source: Source, stamps: Stamps, clock: Clock, complain: Complaint) -> pd.Index:
    """The times that some stamps stand for. Times of day alone are seconds."""
    if clock.format is not None and "%" not in clock.format:
        return _from_numbers(as_numbers(stamps), clock.format, complain)
    texts = [f"{number:.15g}" for number in stamps] if isinstance(stamps, np.ndarray) else stamps
    if all(re.fullmatch(r"/Date\(\d{1,14}\)/", text) for text in texts):  # as .NET writes JSON
        return pd.DatetimeIndex(np.array([int(text[6:-2]) for text in texts], "datetime64[ms]"), tz="UTC").as_unit("us")
    if len({text[-5:] for text in texts[:50] if re.search(r" \d\d?:\d\d-\d\d:\d\d$", text)}) > 2:  # not UTC offsets
        texts = [re.sub(r"-\d\d:\d\d$", "", text) for text in texts]
    if clock.format is not None:
        texts = _as_iso(texts, clock.format, complain)
    elif all(":" in text and clock_seconds(text) is not None for text in texts):
        return pd.Index([clock_seconds(text) for text in texts])
    wall, offsets = to_dates(texts, clock.order, complain)
    if (bare := np.isnan(offsets)).all():
        return pd.DatetimeIndex(wall)
    if bare.any():
        index = int(np.argmax(bare if bare.mean() <= 0.5 else ~bare))
        cause = f"Some times have a UTC offset and some have none, such as {texts[index]!r}."
        raise complain(cause, "Write all times in the same way.", index)
    if abs(offsets[index := int(np.abs(offsets).argmax())]) > 15 * 3600:
        raise complain(f"{texts[index]!r} has an impossible UTC offset.", "Write one time in each cell.", index)
    return from_offsets(source, wall, offsets, clock.timezone)


def _as_iso(texts: list[str], pattern: str, complain: Complaint) -> list[str]:
    """Times in a strptime pattern, which may leave out the end of an interval, and may have 24:00."""
    found, start = [], re.split(r" - | ?DST$", pattern)[0]
    for index, text in enumerate(texts):
        text, ends_day = re.subn(r"(?<=[ T])24(?=:00)", "00", text)
        try:
            found.append((datetime.strptime(without_extras(text)[0], start) + timedelta(days=ends_day)).isoformat())
        except (ValueError, OverflowError, re.error):
            cause = f"{texts[index][:60]!r} does not fit the pattern {pattern!r}."
            raise complain(cause, "Correct the cell or --data.time_format.", index) from None
    return found


def _from_numbers(numbers: np.ndarray, form: str, complain: Complaint) -> pd.Index:
    if form not in (forms := ("number", "excel", "epiweek", "isoweek", *UNIX)):
        raise UserError(f"--data.time_format cannot be {form!r}.", f"Use a strptime pattern, or {some(forms, 8)}.")
    ticks = np.rint((numbers - 25569) * 86400) * 1e6 if form == "excel" else np.rint(numbers * UNIX.get(form, 0))
    if (wrong := ~(np.abs(ticks) < 6e16)).any():
        cause = f"This is no time in the form {form}."
        raise complain(cause, "Correct it, or check --data.time_format.", int(wrong.argmax()))
    if form.endswith("week"):
        return week_starts(numbers.clip(0, 1e7).astype(np.int64), form, complain)
    times = pd.Index(numbers if form == "number" else ticks.astype("datetime64[us]"))
    return times.tz_localize("UTC") if form in UNIX else times

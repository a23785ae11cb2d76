"""Read a table's times as dates or plain numbers."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError, some
from datamodules.readers.cells.dates import Complaint, clock_seconds, looks_like_date, parse_dates, without_extras
from datamodules.readers.cells.numbers import is_missing, looks_like_number, read_numbers
from datamodules.readers.cells.time_parts import add_time_of_day, from_parts, sundays
from datamodules.readers.cells.times_of_day import after_midnight, find_clock
from datamodules.readers.names import COUNTED, DATED, PARTS
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.readers.table import Table, is_text
from datamodules.readers.timegrid.frequency import is_dated
from datamodules.readers.timegrid.zones import from_offsets

_DECIMAL = re.compile(r"-?\d{1,7}(\.\d*)?")
_UNIX = {"unix_s": 1e6, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}  # microseconds in each unit
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def sample(table: Table, column: int) -> list[str]:
    cells = table.columns[column][:20].to_pylist()
    return [str(cell).strip() for cell in cells if cell is not None and not is_missing(str(cell))]


def holds_dates(table: Table, column: int) -> bool:
    if not is_text(table.columns[column]):
        return pa.types.is_timestamp(table.columns[column].type)
    if all(cell and _DECIMAL.fullmatch(cell) for cell in table.columns[column][:3].to_pylist()):
        return False
    cells = sample(table, column)
    return 2 * sum(map(looks_like_date, cells)) >= len(cells) > 0


def holds_clock(table: Table, column: int) -> bool:
    cells = list(map(_with_colons, sample(table, column))) if is_text(table.columns[column]) else []
    return bool(cells) and all(re.search(r":|\d ?[ap]\.?m", cell.lower()) and _is_clock(cell) for cell in cells)


def _with_colons(clock: str) -> str:
    """18.30.00 as 18:30:00, and 18 Uhr as 18:00."""
    return re.sub(r"^(\d\d?) ?Uhr$", r"\1:00", re.sub(r"^(\d\d?)\.([0-5]\d)\.00$", r"\1:\2:00", clock))


def _is_clock(cell: str) -> bool:
    return cell[0] not in "+-" and (
        clock_seconds(cell) is not None or bool((clock := find_clock(cell)) and not clock.words)
    )


def read_times(table: Table, columns: dict[str, int], options: SeriesOptions, divided: bool = False) -> pd.Index:
    """Each row's time, from the columns that hold its parts. `divided` is as in `parse_dates`."""
    if "time" not in columns:
        return add_time_of_day(table, from_parts(table, columns), columns, options)
    column = columns["time"]
    cells = table.columns[column]
    if pa.types.is_timestamp(cells.type) and "clock" not in columns:
        times = pd.DatetimeIndex(cells.to_pandas()).as_unit("us")
        if times.hasnans:
            raise table.error("The time is blank.", "Fill it in, or delete the row.", times.isna().argmax(), column)
    else:
        times = _from_cells(table, columns, options, divided or "hour" in columns or "slot" in columns)
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if times.tz is None and is_utc(table, column):
        times = times.tz_localize("UTC")
    return add_time_of_day(table, times, columns, options)


def is_utc(table: Table, column: int) -> bool:
    return bool(re.search(r"(?<![a-z])(utc|gmt)(?![a-z+/-])", table.name(column).casefold()))


def _from_cells(table: Table, columns: dict[str, int], options: SeriesOptions, divided: bool) -> pd.Index:
    column = columns["time"]
    name = "year" if re.fullmatch(PARTS["year"], table.words[column]) else table.words[column]
    codes, texts = table.distinct(column)
    texts, next_day = [text.strip() for text in texts], None
    if "clock" in columns:
        clock_codes, clocks = table.distinct(columns["clock"])
        clocks = _interval_starts([_with_colons(clock.strip()) or "?" for clock in clocks])
        seconds = np.array([clock_seconds(clock) or 0.0 for clock in clocks])[clock_codes]
        next_day = after_midnight(table.source, codes, seconds, options.day_starts)
        codes, texts = _joined(
            codes, [re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text) for text in texts], clock_codes, clocks
        )
    if "zone" in columns:
        codes, texts = _joined(codes, texts, *table.labels(columns["zone"]))

    def complain(cause: str, fix: str, index: int) -> UserError:
        return table.error(cause, fix, int(np.argmax(codes == index)), column)

    if blank := [index for index, text in enumerate(texts) if len(text) < 10 and is_missing(text)]:
        raise complain("The time is blank.", "Fill it in, or delete the row.", blank[0])
    if "week" in name and all(re.fullmatch(r"\d{4}[-/]\d\d?", text) for text in texts) and not options.time_format:
        years, weeks = np.array([(int(text[:4]), int(text[5:])) for text in texts]).T
        return sundays(table.source, years, weeks, complain)[codes]
    if 2 * sum(map(looks_like_number, texts[:20])) > len(texts[:20]) and "%" not in (options.time_format or ""):
        numbers = np.empty(len(texts))
        numbers[codes] = read_numbers(table, [column])[:, 0]
        return from_numbers(table.source, numbers, name, options, complain)[codes]
    times = from_texts(table.source, texts, options, complain, divided)[codes]
    if next_day is not None and next_day.any() and isinstance(times, pd.DatetimeIndex):
        return times + pd.to_timedelta(next_day.astype(int), "D")
    return times


def _joined(
    codes: np.ndarray, texts: list[str], more_codes: np.ndarray, more: list[str]
) -> tuple[np.ndarray, list[str]]:
    codes, pairs = pd.factorize(codes.astype(np.int64) * len(more) + more_codes)
    return codes, [f"{texts[pair // len(more)]} {more[pair % len(more)]}" for pair in pairs]


def _interval_starts(clocks: list[str]) -> list[str]:
    """Intervals of the day by their starts. One cell such as 06:00-07:00 could be a time and its UTC offset."""
    ends = {found[1] for clock in clocks if (found := re.search(r"[-\u2013] ?(\d.*)", clock))}
    starts = [find_clock(clock) for clock in clocks] if len(ends) > 2 else [None]
    if None in starts:
        return clocks
    return [
        f"{start.seconds // 3600}:{start.seconds // 60 % 60:02}:{start.seconds % 60:02}" for start in starts if start
    ]


def from_texts(
    source: Source, texts: list[str], options: SeriesOptions, complain: Complaint, divided: bool = False
) -> pd.Index:
    """Written dates; or seconds, for times of day alone."""
    if all(re.fullmatch(r"/Date\(\d{1,14}\)/", text) for text in texts):  # as .NET writes JSON
        return pd.DatetimeIndex(np.array([int(text[6:-2]) for text in texts], "datetime64[ms]"), tz="UTC").as_unit("us")
    if len({text[-5:] for text in texts[:50] if re.search(r" \d\d?:\d\d-\d\d:\d\d$", text)}) > 2:  # not UTC offsets
        texts = [re.sub(r"-\d\d:\d\d$", "", text) for text in texts]
    if "%" in (options.time_format or ""):
        wall, offsets = _with_format(texts, str(options.time_format), complain)
    elif all(":" in text and clock_seconds(text) is not None for text in texts):
        source.note("The times have no dates, and are read as seconds.")
        return pd.Index([clock_seconds(text) for text in texts])
    else:
        wall, offsets = parse_dates(texts, options.day_first, complain, source.note, source.warn, divided)
    bare = np.isnan(offsets)
    if bare.all():
        return pd.DatetimeIndex(wall)
    if bare.any():
        index = int(np.argmax(bare if bare.mean() <= 0.5 else ~bare))
        cause = f"Some times have a UTC offset and some have none, such as {texts[index]!r}."
        raise complain(cause, "Write all times in the same way.", index)
    if (np.abs(offsets) > 15 * 3600).any():
        index = int(np.abs(offsets).argmax())
        raise complain(f"{texts[index]!r} has an impossible UTC offset.", "Write one time in each cell.", index)
    return from_offsets(source, wall, offsets, options.timezone)


def _with_format(texts: list[str], pattern: str, complain: Complaint) -> tuple[np.ndarray, np.ndarray]:
    wall, offsets = [], []
    for index, text in enumerate(texts):
        time = _strptime(text, pattern) or _strptime(without_extras(text)[0], re.split(r" - | ?DST$", pattern)[0])
        if time is None:
            cause = f"{text[:60]!r} does not fit the pattern {pattern!r}."
            raise complain(cause, "Correct the cell or --data.time_format.", index)
        offset = time.utcoffset()
        wall.append(time.replace(tzinfo=None))
        offsets.append(np.nan if offset is None else offset.total_seconds())
    return np.array(wall, "datetime64[us]"), np.array(offsets)


def _strptime(text: str, pattern: str) -> datetime | None:
    text, ends_day = re.subn(r"(?<=[ T])24(?=:00)", "00", text)
    try:
        return datetime.strptime(text, pattern) + timedelta(days=ends_day)
    except (ValueError, OverflowError, re.error):
        return None


def from_numbers(
    source: Source, numbers: np.ndarray, name: str, options: SeriesOptions, complain: Complaint
) -> pd.Index:
    """Numeric times: as they are, unless they are evidently Unix times, spreadsheet days or dates like 20240131."""
    if not np.isfinite(numbers).all():
        raise complain("The time is missing.", "Fill it in, or delete the row.", int(np.isfinite(numbers).argmin()))
    form = options.time_format or _numeric_form(numbers, name, options, complain)
    if form == "number":
        return pd.Index(numbers)
    if form == "epiweek":
        return sundays(source, numbers // 100, numbers % 100, complain)
    if form != options.time_format:
        source.note(f"Read numeric times such as {numbers[0]:.15g} as dates: {form} (see --data.time_format).")
    if "%" in form:
        return pd.DatetimeIndex(_with_format([f"{number:.0f}" for number in numbers], form, complain)[0])
    if form != "excel" and form not in _UNIX:
        fix = f"Use a strptime pattern, or one of {some(['number', 'excel', *_UNIX], 6)}."
        raise UserError(f"--data.time_format cannot be {form!r}.", fix)
    ticks = np.rint((numbers - 25569) * 86400) * 1e6 if form == "excel" else np.rint(numbers * _UNIX[form])
    if np.abs(ticks).max() > 6e16:
        index = int(np.abs(ticks).argmax())
        raise complain(f"{numbers[index]:.15g} is no date in the form {form}.", "Check --data.time_format.", index)
    times = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    return times if form == "excel" else times.tz_localize("UTC")


def _numeric_form(numbers: np.ndarray, name: str, options: SeriesOptions, complain: Complaint) -> str:
    middle, whole = float(np.median(numbers)), bool((numbers % 1 == 0).all())
    dated = options.frequency is not None and is_dated(options.frequency)
    if (re.fullmatch(COUNTED, name) and middle < 1e8) or (options.frequency is not None and not dated):
        return "number"
    digits = len(f"{middle:.0f}")
    if whole and 1800 <= middle / 10 ** (digits - 4) < 2100:
        if digits == 4 and name == "year":
            return "%Y"
        if digits == 6 and "week" in name:
            return "epiweek"
        if digits in _COMPACT and (digits > 6 or re.search("month|date|period", name)):
            dates = pd.to_datetime(numbers[:500].astype(np.int64).astype(str), format=_COMPACT[digits], errors="coerce")
            if dates.notna().mean() > 0.9 or (digits != 10 and name == "date"):
                return _COMPACT[digits]
    for form, unit in _UNIX.items():
        if 3e14 < middle * unit < 4.2e15:  # from 1979 to 2103
            return form
    if 25569 <= middle < 73051 and numbers.min() > 10000:  # from 1970 to 2099
        if re.search(DATED, name) or (dated and options.start is None):
            return "excel"
        if options.start is None:
            cause = f"Times such as {numbers[0]:.15g} could be a spreadsheet's dates or plain numbers."
            raise complain(cause, "Set --data.time_format excel or --data.time_format number.", 0)
    return "number"

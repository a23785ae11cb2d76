"""Find a table's time column, and read it as dates or plain numbers."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError, some
from datamodules.readers.cells.dates import Complaint, clock_seconds, looks_like_date, parse_dates
from datamodules.readers.cells.numbers import is_missing, looks_like_number, read_numbers
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source
from datamodules.readers.table import Table, is_text
from datamodules.readers.timegrid.frequency import is_dated
from datamodules.readers.timegrid.zones import from_offsets

_DATED = r"date|datetime|date_time|timestamp|time_stamp|ds|datum|fecha|zeitstempel|week|epiweek|month|year|day"
_COUNTED = r"t|steps?|time_?steps?|ticks?|seconds?|secs?|minutes?|hours?|time_(s|sec|seconds|ms|idx|index)|t_s|elapsed"
TIME = re.compile(
    rf"({_DATED}|{_COUNTED}|time|times|ts|zeit|zeitpunkt|epoch|unix(_?time)?|period)(_(utc|gmt|local|m?s))?"
)
_PARTS = {
    "year": "year|yr|yyyy",
    "month": "month|mo|mm",
    "day": "day|dy|dd",
    "hour": "hour|hr|hh",
    "minute": "minute|min",
}
_UNIX = {"unix_s": 1e6, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}  # microseconds in each unit
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def _sample(table: Table, column: int) -> list[str]:
    cells = table.columns[column][:20].to_pylist()
    return [str(cell).strip() for cell in cells if cell is not None and not is_missing(str(cell))]


def holds_dates(table: Table, column: int) -> bool:
    if not is_text(table.columns[column]):
        return pa.types.is_timestamp(table.columns[column].type)
    cells = _sample(table, column)
    return 2 * sum(map(looks_like_date, cells)) >= len(cells) > 0


def _holds_clock(table: Table, column: int) -> bool:
    cells = _sample(table, column) if is_text(table.columns[column]) else []
    return bool(cells) and all(":" in cell and clock_seconds(cell) is not None for cell in cells)


def find_time_columns(table: Table, options: SeriesOptions) -> dict[str, int]:
    """The columns that make up the time, by role: time with clock or hour; year with week, month, ...; or none."""
    parts = {part: found[0] for part, pattern in _PARTS.items() if (found := table.named(pattern))}
    if options.time_column is not None:
        column = table.find(options.time_column, "time_column")
    elif dated := [column for column in range(table.width) if holds_dates(table, column)]:
        column = _choose(table, dated)
    else:
        column = None
    weeks = table.named("(mmwr_|epi_?)?week")
    years = table.named("(mmwr_|epi_?)?year")
    if years and weeks and column in (None, years[0], weeks[0]) and len(table.cell(0, weeks[0])) <= 4:
        return {"year": years[0], "week": weeks[0]}
    if (
        {"year", "month"} <= parts.keys()
        and column in (None, *parts.values())
        and not holds_dates(table, parts["month"])
    ):
        return parts
    if column is None:
        named = table.named(TIME)
        main = [column for column in named if column not in parts.values() and not _holds_clock(table, column)]
        if not named:
            return {}
        column = _choose(table, main or named)
    if not any(":" in cell and "00:00:00" not in cell for cell in _sample(table, column)):
        clocks = [other for other in range(table.width) if other != column and _holds_clock(table, other)]
        if clocks:
            return {"time": column, "clock": clocks[0]}
        if "hour" in parts and (holds_dates(table, column) or table.words[column] == "date"):
            return {"time": column} | {part: parts[part] for part in ("hour", "minute") if part in parts}
    return {"time": column}


def _choose(table: Table, columns: list[int]) -> int:
    """The one time column among several: a constant one, such as the day of export, is not it."""
    if len(columns) > 1:
        counts = {column: len(table.columns[column].unique()) for column in columns}
        columns = [column for column in columns if counts[column] == max(counts.values())]
    if len(columns) > 1:
        columns = [column for column in columns if TIME.fullmatch(table.words[column])] or columns
    if len(columns) > 1:
        names = ", ".join(map(table.name, columns[:5]))
        raise table.source.error(f"Several columns hold times: {names}.", "Choose with --data.time_column.", "header")
    return columns[0]


def read_times(table: Table, columns: dict[str, int], options: SeriesOptions) -> pd.Index:
    """Each row's time."""
    if "time" not in columns:
        return _from_parts(table, columns)
    column = columns["time"]
    cells, name = table.columns[column], table.words[column]
    if pa.types.is_timestamp(cells.type) and "clock" not in columns:
        times = pd.DatetimeIndex(cells.to_pandas()).as_unit("us")
        if times.hasnans:
            raise table.error("The time is blank.", "Fill it in, or delete the row.", times.isna().argmax(), column)
    else:
        codes, texts = table.distinct(column)
        if "clock" in columns:
            clock_codes, clocks = table.distinct(columns["clock"])
            codes, pairs = pd.factorize(codes.astype(np.int64) * len(clocks) + clock_codes)
            days = [re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text.strip()) for text in texts]
            texts = [f"{days[pair // len(clocks)]} {clocks[pair % len(clocks)].strip() or '?'}" for pair in pairs]

        def complain(cause: str, fix: str, index: int) -> UserError:
            return table.error(cause, fix, int(np.argmax(codes == index)), column)

        texts = [text.strip() for text in texts]
        if blank := [index for index, text in enumerate(texts) if is_missing(text)]:
            raise complain("The time is blank.", "Fill it in, or delete the row.", blank[0])
        if "week" in name and all(re.fullmatch(r"\d{4}[-/]\d\d?", text) for text in texts) and not options.time_format:
            years, weeks = np.array([(int(text[:4]), int(text[5:])) for text in texts]).T
            return _sundays(table.source, years, weeks, complain)[codes]
        if 2 * sum(map(looks_like_number, texts[:20])) > len(texts[:20]) and "%" not in (options.time_format or ""):
            numbers = np.empty(len(texts))
            numbers[codes] = read_numbers(table, [column])[:, 0]
            times = from_numbers(table.source, numbers, name, options, complain)[codes]
        else:
            times = from_texts(table.source, texts, options, complain)[codes]
    for part, unit in (("hour", "h"), ("minute", "min")):
        if part in columns and isinstance(times, pd.DatetimeIndex):
            times += pd.to_timedelta(_whole(table, columns[part], 0, 24 if part == "hour" else 59), unit)
    if isinstance(times, pd.DatetimeIndex) and times.tz is None:
        utc = re.search(r"(?<![a-z])(utc|gmt)(?![a-z+-])", table.name(column).casefold())
        return times.tz_localize("UTC") if utc else times
    return times


def from_texts(source: Source, texts: list[str], options: SeriesOptions, complain: Complaint) -> pd.Index:
    """Written dates; or seconds, for times of day alone."""
    if "%" in (options.time_format or ""):
        wall, offsets = _with_format(texts, str(options.time_format), complain)
    elif all(":" in text and clock_seconds(text) is not None for text in texts):
        source.note("The times have no dates, and are read as seconds.")
        return pd.Index([clock_seconds(text) for text in texts])
    else:
        wall, offsets = parse_dates(texts, options.day_first, complain, source.note)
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
        try:
            time = datetime.strptime(text, pattern)
        except (ValueError, re.error):
            cause = f"{text[:60]!r} does not fit the pattern {pattern!r}."
            raise complain(cause, "Correct the cell or --data.time_format.", index) from None
        offset = time.utcoffset()
        wall.append(time.replace(tzinfo=None))
        offsets.append(np.nan if offset is None else offset.total_seconds())
    return np.array(wall, "datetime64[us]"), np.array(offsets)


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
        return _sundays(source, numbers // 100, numbers % 100, complain)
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
    if (re.fullmatch(_COUNTED, name) and middle < 1e8) or (options.frequency is not None and not dated):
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
        if re.search(_DATED, name) or (dated and options.start is None):
            return "excel"
        if options.start is None:
            cause = f"Times such as {numbers[0]:.15g} could be a spreadsheet's dates or plain numbers."
            raise complain(cause, "Set --data.time_format excel or --data.time_format number.", 0)
    return "number"


def _whole(table: Table, column: int, low: int, high: int) -> np.ndarray:
    numbers = read_numbers(table, [column])[:, 0]
    wrong = ~((numbers >= low) & (numbers <= high) & (numbers % 1 == 0))
    if wrong.any():
        row = int(wrong.argmax())
        cause = f"{table.cell(row, column)!r} is not a whole number from {low} to {high}."
        raise table.error(cause, "Correct it, or name the column of times with --data.time_column.", row, column)
    return numbers.astype(np.int64)


def _from_parts(table: Table, columns: dict[str, int]) -> pd.DatetimeIndex:
    def complain(cause: str, fix: str, row: int) -> UserError:
        return table.error(cause, fix, row)

    limits = {
        "year": (1000, 9998),
        "month": (1, 12),
        "week": (1, 53),
        "day": (1, 31),
        "hour": (0, 24),
        "minute": (0, 59),
    }
    parts = {part: _whole(table, column, *limits[part]) for part, column in columns.items()}
    if "week" in parts:
        return _sundays(table.source, parts["year"], parts["week"], complain)
    times = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce"))
    if times.hasnans:
        raise complain("The year, month and day are not a date.", "Correct the row.", int(times.isna().argmax()))
    return times.as_unit("us")


def _sundays(source: Source, years: np.ndarray, weeks: np.ndarray, complain: Complaint) -> pd.DatetimeIndex:
    """The first days of the CDC's (MMWR) weeks."""
    from epiweeks import Week

    codes, distinct = pd.factorize((years * 100 + weeks).astype(np.int64))
    days = []
    for code, number in enumerate(distinct.tolist()):
        try:
            days.append(Week(*divmod(number, 100)).startdate())
        except ValueError:
            fix = "Correct the row. Write ISO weeks in one column, as 2020-W53."
            row = int(np.argmax(codes == code))
            raise complain(f"{number // 100} has no MMWR week {number % 100}.", fix, row) from None
    source.note("Weeks are the CDC's (MMWR) weeks, each dated by its Sunday.")
    return pd.DatetimeIndex(np.array(days, "datetime64[us]")[codes])

"""How to read the columns of a table's time, and the names of its columns that are times."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.readers import names
from datamodules.readers.cells.dates import DAY_SECONDS, looks_like_date
from datamodules.readers.cells.headers import NUMBERED, Groups, header_complaint, melted, time_groups
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import complaint, holds_dates, is_stored_time, seconds_of, stamps_of
from datamodules.readers.cells.times_of_day import find_clock, part_numbers, slot_length
from datamodules.readers.cells.zones import zone_in_name
from datamodules.readers.infer import stamps
from datamodules.readers.infer.survey import Survey
from datamodules.schema import Clock

_HOURLY = re.compile(rf"(\w+_)?({names.HOUR}|h|uhr|hour_?ending)(_\w+)?")
_PERIOD = re.compile(r"period|interval|slot|time|kl|t|")


def infer_clock(survey: Survey, clock: Clock, likely: str | None = None) -> Clock:
    """The clock with what its columns' cells show and it lacks. `likely` is the order of dates that breaks a tie."""
    table, flags, source = survey.table, survey.flags, survey.table.source
    parts = dict(zip(clock.columns, table.at(list(clock.columns.values())), strict=True))
    if flags.day_starts is not None and not 0 <= flags.day_starts < 24:
        raise source.error(f"--data.day_starts is {flags.day_starts}.", "Give an hour from 0 to 23.")
    if survey.layout.across in ("dates", "years"):
        header = next(iter(melted(table, survey.layout).values()))
        complain = header_complaint(source, header)
        name = "year" if len(header[0][0]) == 4 else "date"
        clock = stamps.with_format(clock, source, [text for text, _ in header], name, flags, complain, likely)
    elif "week" in parts and (clock.format is None or flags.time_format):
        weeks = 100 * part_numbers(table, parts["year"]) + part_numbers(table, parts["week"])
        clock = replace(clock, format=stamps.week_format(source, weeks, table.words[parts["week"]], flags))
    elif "time" in parts and not is_stored_time(table, clock.columns):
        codes, cells = stamps_of(table, clock.columns)
        divided = bool(parts.keys() & {"hour", "slot"}) or sum(":" in name for name in table.names or []) >= 20
        complain = complaint(table, parts["time"], codes)
        clock = stamps.with_format(clock, source, cells, table.words[parts["time"]], flags, complain, likely, divided)
    clock = replace(clock, timezone=flags.timezone)
    return clock if flags.day_starts is None else replace(clock, day_starts=3600 * flags.day_starts)


def with_times_of_day(survey: Survey) -> Clock:
    """The clock with the numbering of its hours or periods. Hours from 1 to 24 are read as they are written."""
    table, clock = survey.table, survey.layout.clock
    parts = dict(zip(clock.columns, table.at(list(clock.columns.values())), strict=True))
    if "slot" in parts:
        if (numbered := stamps.with_numbering(clock, numbers := part_numbers(table, parts["slot"]), False)) is None:
            cause = "These numbers are neither times such as 0630 nor all the periods of a day."
            raise table.error(cause, "Write times of day as 06:30.", int(numbers.argmax()), parts["slot"])
        return numbered
    seconds = seconds_of(table, parts["clock"]) if "clock" in parts else None
    if "hour" in parts:
        hours = part_numbers(table, parts["hour"])
        seconds = 3600 * hours if hours.max() < 24 else None
        each = int(np.clip(part_numbers(table, parts["interval"]).max(), 1, 12)) if "interval" in parts else 1
        plain, ending = "minute" in parts or (hours.min() == 0 and hours.max() == 24 and each == 1), bool(hours.min())
        numbering = "hours" if plain else "periods"
        clock = replace(clock, numbering=numbering, period=3600 // each, first=ending * each, ending=ending)
    if seconds is None or survey.flags.day_starts is not None:
        return clock
    days = survey.codes(column for part, column in parts.items() if part not in ("clock", "hour", "minute", "interval"))
    return replace(clock, day_starts=stamps.day_starts(table.source, days, seconds))


def find_zone_of(survey: Survey) -> str | None:
    """The zone that the header names, or the lines above it. A local one counts only where it changes a time."""
    table, clock = survey.table, survey.layout.clock
    column = table.keys.get(clock.columns.get("time", ""))
    if column is not None and stamps.is_utc(table.title(column)):
        return "UTC"
    if not (table.preamble or column is not None) or not isinstance(times := survey.times, pd.DatetimeIndex):
        return None
    named = None if column is None else zone_in_name(f"{table.title(column)} {table.cell(0, column)}", times)
    if clock.timezone is None and clock.zone is None:
        return named
    offset = column is not None and re.search(r"(UTC|GMT) ?[+-][\d:]+", table.title(column))
    return None if times.is_normalized else stamps.zone_in(offset[0]) if offset else stamps.zone_above(table)


def with_dates_across(survey: Survey) -> Survey:
    """The same with a header of dates melted. Names such as 2024 could also be ids, so the rows must name nodes."""
    table, flags = survey.table, survey.flags
    if flags.time_column is not None or flags.times_across is False or flags.events:
        return survey
    kind, groups = "dates", time_groups(table, "dates", survey.free)
    if not groups and not table.named(names.TIME):
        kind, groups = "years", time_groups(table, "years", survey.free)
        groups = {"": groups[""]} if "" in groups else groups and _of_readings(survey, "years", 4)  # as in gdp_2024
    columns = [column for group in groups.values() for _, column in group]
    if kind == "years" and columns:
        others = sorted(set(range(table.width)).difference(columns))
        labelled = table.named(names.NODE) or (len(columns) > 2 and not all(holds_numbers(table, i) for i in others))
        columns = columns if labelled and not any(holds_dates(table, column) for column in others) else []
    if len(columns) > 1 or (len(columns) == 1 and table.width == 2 and not looks_like_date(table.cell(0, 0))):
        return survey.but(across=kind, groups=tuple(groups))
    return survey


def with_parts_across(survey: Survey) -> Survey:
    """The same with a header of times of day, days or months melted, if each row is of a day, a month or a year."""
    table, times = survey.table, survey.times
    if not isinstance(times, pd.DatetimeIndex) or len(survey.free) < 2 or not table.headed:
        return survey
    if not (wall := times.unique().tz_localize(None)).normalize().is_unique:
        return survey
    if (groups := _of_readings(survey, "clocks", 2)) and _divide_days(survey, groups):
        seconds = np.array([step for step, _ in next(iter(groups.values()))])
        clock, unset = survey.layout.clock, survey.flags.day_starts is None
        clock = replace(clock, day_starts=stamps.day_starts(table.source, 0 * seconds, seconds)) if unset else clock
        return survey.but(across="clocks", groups=tuple(groups), clock=clock)
    if (wall.day_of_year == 1).all() and len(time_groups(table, "months", survey.free).get("", [])) == 12:
        return survey.but(across="months", groups=("",))
    groups = _of_readings(survey, "numbers", 6)
    return _with_numbers(survey, groups, bool((wall.day == 1).all() and len(wall) > 1)) if groups else survey


def _of_readings(survey: Survey, kind: str, least: int) -> Groups:
    """The groups of columns that hold readings, if all have the same times."""
    groups = {
        words: group
        for words, group in time_groups(survey.table, kind, survey.free).items()
        if len(group) >= max(least, 4 * bool(words))
        and not (names.is_status_name(words) or names.NODE.fullmatch(words.casefold()))
        and holds_numbers(survey.table, group[0][1], survey.layout.na_values)
    }
    return groups if len({tuple(step for step, _ in group) for group in groups.values()}) == 1 else {}


def _divide_days(survey: Survey, groups: Groups) -> bool:
    """Names such as 06.30 could be other things, unless they divide much of a day evenly."""
    steps, columns = zip(*next(iter(groups.values())), strict=True)
    if all((clock := find_clock(survey.table.title(column))) and clock.plain for column in columns):
        return True
    gaps = set(np.diff(np.unique(steps)))
    return len(steps) >= 8 and len(gaps) == 1 and DAY_SECONDS % gaps.pop() == 0 and np.ptp(steps) >= 6 * 3600


def _with_numbers(survey: Survey, groups: Groups, monthly: bool) -> Survey:
    """Columns such as H01 to H24 are times if their names say so, or if the rows name the nodes already."""
    table, wanted, clock = survey.table, survey.flags.times_across, survey.layout.clock
    words, group = next(iter(groups.items()))
    numbers, word = np.array([number for number, _ in group]), words.casefold()
    spans = all((found := NUMBERED.fullmatch(table.title(column))) and found[3] for _, column in group)
    named = bool(_HOURLY.fullmatch(word))
    found_clock = stamps.with_numbering(clock, numbers, bool(names.ENDING.fullmatch(word)))
    if monthly and sorted(numbers) == list(range(1, 32)):
        kind, found_clock, named = "days", clock, word in ("d", "day", "dia", "tag", "value")
    elif found_clock is not None and found_clock.numbering == "hhmm":
        minutes = numbers // 100 * 60 + numbers % 100
        kind, named = "numbers", named or not word
        found_clock = found_clock if slot_length(minutes // np.gcd.reduce(minutes)) else None
    else:
        kind, some_hours = "numbers", (named or wanted) and numbers.max() <= 24
        found_clock = found_clock or (replace(clock, numbering="hours") if some_hours else None)
    if found_clock is None or (word in ("s", "n") and not wanted):
        return survey
    if wanted or named or spans or survey.repeats:
        return survey.but(across=kind, groups=tuple(groups), clock=found_clock)
    if _PERIOD.fullmatch(word):
        cause = f"The columns {table.name(group[0][1])} to {table.name(group[-1][1])} could be times or nodes."
        fix = "If they are times, set --data.times_across true; if not, --data.times_across false."
        raise table.source.error(cause, fix, "header")
    table.source.note(f"Took the columns from {table.name(group[0][1])} as nodes, not times (see --data.times_across).")
    return survey

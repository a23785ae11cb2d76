"""Find the columns that make up a row's time."""

import re

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.readers.cells.dates import ZONE_HOURS
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.time_parts import part_numbers
from datamodules.readers.cells.times import holds_clock, holds_dates, sample
from datamodules.readers.cells.times_of_day import from_hhmm, slot_length
from datamodules.readers.names import FILE_DATE, NODE, PARTS, REPEATED_HOUR, ROW_NUMBER, SLOT, TIME, parts_of
from datamodules.readers.roles.time_choice import choose_time
from datamodules.readers.roles.verdicts import Role, Roles, Verdict, count, pairs
from datamodules.readers.source import flag
from datamodules.readers.table import Table, is_text
from datamodules.readers.tables.selection import blank_share, fill_down, note_filled

_WITHIN_HOUR = [set(range(1, intervals + 1)) for intervals in (2, 4, 6, 12)]


def find_time_columns(roles: Roles) -> None:
    """Set `roles.clock`: a time with its clock, hour or period; or a year with its week, month and so on; or none."""
    table = roles.table
    given = table.find_all(roles.options.time_column, "time_column") or roles.having(Role.TIME)
    clock = _given_parts(roles, given) if len(given) > 1 else _find_parts(roles, given[0] if given else None)
    if not clock and (counter := _step_counter(roles)) is not None:
        clock = {"time": counter}
    for column in clock.values():
        if roles.verdicts.get(column, Verdict(Role.READING)).role != Role.TIME:
            roles.claim(column, Role.TIME, "time_column")
        if (share := blank_share(table, column)) >= 0.4 or (share and roles.options.fill_down):
            roles.table = fill_down(roles.table, [column])
            note_filled(table, [column])
    roles.clock = clock
    for column in roles.named(REPEATED_HOUR):
        if len(table.labels(column)[1]) <= 3:
            roles.verdicts[column] = Verdict(Role.STATUS, "marks the hour that is repeated when the clocks go back")


def _given_parts(roles: Roles, given: list[int]) -> dict[str, int]:
    table = roles.table
    if len(given) == 2 and not re.fullmatch(PARTS["year"], table.words[given[0]]):
        hours = part_numbers(table, given[1]).max() <= 25
        return {"time": given[0], "clock" if holds_clock(table, given[1]) else "hour" if hours else "slot": given[1]}
    if len(given) == 3 and holds_dates(table, given[0]):
        return dict(zip(("time", "hour", "minute"), given, strict=True))
    if len(given) > len(PARTS):
        raise UserError("--data.time_column names too many columns.", "Give date,time or year,month,day,hour,minute.")
    return dict(zip(PARTS, given, strict=False))


def _find_parts(roles: Roles, column: int | None) -> dict[str, int]:
    table = roles.table
    parts = _named_parts(roles)
    if column is None and (dated := [column for column in roles.free if holds_dates(table, column)]):
        if all("updat" in table.words[column] for column in dated):  # a record's time is not that of its last change
            dated = [column for column in roles.named(TIME) if _holds_stamps(table, column)] or dated
        column = choose_time(roles, [column for column in dated if "updat" not in table.words[column]] or dated)
        if {"year", "month"} <= parts.keys() and column not in parts.values() and len(table.labels(column)[1]) == 1:
            column = None  # such as the day of the export
    if calendar := _calendar_parts(roles, parts, column):
        return calendar
    if column is None and (column := _named_time(roles, parts)) is None:
        return {}
    clock = {"time": column}
    if _holds_days(table, column):
        if (time_of_day := _clock_column(roles, column)) is not None:
            clock["clock"] = time_of_day
        elif holds_dates(table, column) or table.words[column] == "date" or _holds_stamps(table, column):
            clock |= _time_of_day(roles, parts)
    return clock | _zone_column(roles, clock)


def _calendar_parts(roles: Roles, parts: dict[str, int], column: int | None) -> dict[str, int]:
    """A year with its week, month or quarter, unless `column` is a time of another kind."""
    table = roles.table
    weeks, years = (roles.named(f"(mmwr_|epi_?)?{part}") for part in ("week", "year"))
    if years and weeks and column in (None, years[0], weeks[0]) and len(table.cell(0, weeks[0])) <= 4:
        return {"year": years[0], "week": weeks[0]}
    if "year" not in parts or column not in (None, *parts.values()):
        return {}
    if "month" in parts and not holds_dates(table, parts["month"]):
        return {part: parts[part] for part in ("year", "month", "day") if part in parts} | _time_of_day(roles, parts)
    quarters = roles.named("quarter|qtr")
    return {"year": parts["year"], "quarter": quarters[0]} if quarters and column is None else {}


def _named_time(roles: Roles, parts: dict[str, int]) -> int | None:
    """The column of times in a table that spells out no dates."""
    table = roles.table
    named = roles.named(TIME)
    main = [column for column in named if column not in parts.values() and not holds_clock(table, column)]
    main = main or [column for column in roles.free if _holds_stamps(table, column)] or roles.named(FILE_DATE)
    if main or named:
        return choose_time(roles, main or named)
    return parts["year"] if "year" in parts and part_numbers(table, parts["year"]).min() > 1000 else None


def _holds_days(table: Table, column: int) -> bool:
    """Whether a column has no time of day, or only midnight."""
    texts = map(str, table.columns[column][:5000].unique()[:30].to_pylist())
    return not any(re.search(r"(?<![\d:+-])(?!0?0:00|12:00(:00)? ?AM)\d\d?:\d\d", text) for text in texts)


def _clock_column(roles: Roles, dates: int) -> int | None:
    """The times of day that go with a column of dates: Time GMT with Date GMT, and never the time of sunrise."""
    table = roles.table
    clocks = [column for column in roles.free if column != dates and holds_clock(table, column)]
    words = set(parts_of(table.title(dates)))
    for column in sorted(clocks, key=lambda column: -len(words.intersection(parts_of(table.title(column))))):
        days, times = table.distinct(dates)[0], table.distinct(column)[0]
        if (
            count(times) == 1
            or count(pairs(days, times)) > count(days)
            or count(days) < 3
            or "time" in table.words[column]
        ):
            return column
    return None


def _named_parts(roles: Roles) -> dict[str, int]:
    parts = {part: found[0] for part, pattern in PARTS.items() if (found := roles.named(pattern))}
    months, days = roles.named("m|mm"), roles.named("d")
    if "year" in parts and len(months) > 1 and "hour" in parts:  # as in YY MM DD hh mm
        parts |= {"month": months[0], "minute": months[1]}
    elif "year" in parts and months and days:
        parts.setdefault("month", months[0])
    return {"day": days[0]} | parts if days and months else parts


def _time_of_day(roles: Roles, parts: dict[str, int]) -> dict[str, int]:
    """The columns of numbers that divide each date."""
    table = roles.table
    if "hour" in parts:
        hours = part_numbers(table, parts["hour"])
        if hours.min() >= 0 and from_hhmm(hours) is not None:
            return {"slot": parts["hour"]}
        word = table.words[parts["hour"]]  # names such as HR and std may mean other things
        usual = word == "hour" or (word in ("hr", "hh") and hours.max() <= 25)
        if (
            usual
            or (hours.min() >= 0 and hours.max() <= 25 and (np.diff(hours) % 24 <= 1).mean() > 0.5)
            or slot_length(hours)
        ):
            within = [i for i in roles.named(SLOT) if set(part_numbers(table, i)) in _WITHIN_HOUR]
            found: dict[str, int] = {part: parts[part] for part in ("hour", "minute") if part in parts}
            return found | {"interval": within[0]} if within and "minute" not in found else found
    for column in roles.named(SLOT):
        numbers = part_numbers(table, column)
        if numbers.min() >= 0 and (slot_length(numbers) or (from_hhmm(numbers) is not None and len(set(numbers)) > 3)):
            return {"slot": column}
    return {}


def _holds_stamps(table: Table, column: int) -> bool:
    """Whether a column with a word for dates in its name, such as MESS_DATUM, holds them as 20240131 or Unix times."""
    if not re.search(r"date|datum|time|fecha|yyyymm|^data$|^dt$", table.words[column]):
        return False
    cells = sample(table, column)
    return bool(cells) and all(
        re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}|1\d{9}(\d{3})?", cell) for cell in cells
    )


def _zone_column(roles: Roles, clock: dict[str, int]) -> dict[str, int]:
    """A column of names such as EDT and EST, where it tells of a clock change or the times are to be converted."""
    table = roles.table
    column, zones = clock["time"], roles.named(r"(time_?zone|tz)(_\w+)?")
    if not zones or roles.options.time_format or not is_text(table.columns[column]):
        return {}
    if ("clock" not in clock and _holds_days(table, column)) or re.search(r"[Z+]|-\d\d:\d\d$", table.cell(0, column)):
        return {}
    found = sorted({name.casefold() for name in table.labels(zones[0])[1]})
    changes = len(found) == 2 and (found[0][:1] == found[1][:1] or found == ["bst", "gmt"])
    return {"zone": zones[0]} if ZONE_HOURS.keys() >= set(found) and (changes or roles.options.timezone) else {}


def counts_rows(table: Table, column: int, in_order: bool = False) -> bool:
    """Whether a column holds whole numbers that rise by one; or, unless `in_order`, that are just distinct."""
    cells = pd.to_numeric(table.columns[column].to_pandas(), errors="coerce").astype(float)
    distinct = not in_order and (cells.is_unique or not table.words[column])
    return bool((cells % 1 == 0).all() and (distinct or (cells.diff()[1:] == 1).mean() > 0.8))


def _step_counter(roles: Roles) -> int | None:
    """Without a time column, a first column that counts the rows gives the steps."""
    table, options = roles.table, roles.options
    if table.names is None or table.width - len(table.added) < 2 or 0 in roles.verdicts:
        return None
    if not table.names[0] or (ROW_NUMBER.fullmatch(table.words[0]) and counts_rows(table, 0)):
        return 0
    if not holds_numbers(table, 0, roles.missing) and not NODE.fullmatch(table.words[0]):
        if options.start is None and options.node_column is None:
            return 0  # dates in an unknown spelling: reading them gives the message
    elif len(table) > 3 and options.values is None:
        head = table.rows(slice(50))
        with np.errstate(invalid="ignore"):
            gaps = [np.diff(pd.to_numeric(head.columns[i].to_pandas(), errors="coerce").astype(float)) for i in (0, 1)]
            even = [bool(gap[0] > 0 and np.allclose(gap, gap[0], rtol=1e-6, atol=0)) for gap in gaps]
        if even == [True, False]:
            cause = f"Column {table.name(0)} rises evenly, so it could hold times or a node's readings."
            fix = f"If times, set {flag('time_column', table.title(0))}. If not, set {flag('keep', table.title(0))}."
            raise table.source.error(cause, fix, "header")
    return None

"""Rule 2: the time is the column, or the set of columns, that parses completely."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from datamodules.errors import UserError
from datamodules.readers import names
from datamodules.readers.cells.dates import ZONE_HOURS
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import LIMITS, as_numbers, holds_clock, holds_dates, read_times, sample
from datamodules.readers.cells.times_of_day import are_hhmm, part_numbers, slot_length
from datamodules.readers.infer.clock import infer_clock
from datamodules.readers.infer.stamps import compact_format, is_utc
from datamodules.readers.infer.survey import Survey
from datamodules.readers.table import Table, count, is_text, pairs
from datamodules.schema import Clock, Layout

Parts = dict[str, int]  # the column of each part of the time
_IN_ORDER = ("year", "month", "day", "hour", "minute")
_WITHIN_HOUR = [set(range(1, intervals + 1)) for intervals in (2, 4, 6, 12)]
_STARTS = {"start", "started", "begin", "beginning", "from", "von", "beg"}


def find_time(survey: Survey) -> Parts:
    """A time with its clock, hour or period; or a year with its week, month and so on; or no column."""
    table = survey.table
    if len(given := table.find_all(survey.flags.time_column, "time_column")) > 1:
        return _given_parts(table, given)
    parts = _named_parts(survey)
    calendar = _calendar(survey, parts) or _unnamed_calendar(survey)
    dated = given or [column for column in survey.free if holds_times(table, column)]
    if calendar and not set(given) - set(calendar.values()):
        days = count(survey.codes(calendar[part] for part in calendar.keys() & {"year", "month", "week", "day"}))
        rivals = [column for column in dated if column not in calendar.values() and "updat" not in table.words[column]]
        if not (dated := [column for column in rivals if count(table.labels(column)[0]) >= max(2, days)]):
            if "hour" in calendar or "month" not in calendar:
                return calendar
            clock = _clock_column(survey, *calendar.values()) if "day" in calendar else None
            return calendar | (_time_of_day(survey, parts) if clock is None else {"clock": clock})
    if not (dated := dated or _named_times(survey, parts)):
        return _step_counter(survey)
    found = {"time": (column := _choose(survey, dated))}
    if _holds_days(table, column) and (clock := _clock_column(survey, column)) is not None:
        found["clock"] = clock
    elif _holds_days(table, column) and (holds_times(table, column) or table.words[column] == "date"):
        found |= _time_of_day(survey, parts)
    return found | _zone_column(survey, found)


def holds_times(table: Table, column: int) -> bool:
    """Whether a column holds dates: spelled out, as 20240131, or as Unix times."""
    if holds_dates(table, column):
        return True
    if not re.fullmatch(r"[12]\d{7,13}", table.cell(0, column)):
        return False
    named = bool(re.search(r"date|datum|time|fecha|yyyymm|^data$|^dt$", table.words[column]))
    if named and all(re.fullmatch(r"1\d{9}(\d{3})?|(19|20)\d{6}(\d\d){0,3}", cell) for cell in sample(table, column)):
        return True
    numbers = np.unique(as_numbers([label for label in table.labels(column)[1] if label]))
    if len(numbers) < 2 or np.isnan(numbers).any():
        return False
    seconds = numbers / (1000 if numbers[0] > 1e12 else 1)  # no reading rises by whole minutes in even steps
    unix = 1e9 < seconds[0] < 2e9 and not (seconds % 60).any() and _is_steady(seconds)
    return bool(unix or compact_format(numbers))


def _is_steady(ticks: np.ndarray) -> bool:
    gaps = np.diff(np.unique(ticks))
    return len(gaps) > 4 and bool(np.mean(gaps == np.median(gaps)) > 0.6)


def _given_parts(table: Table, given: list[int]) -> Parts:
    """The parts that `--data.time_column` lists: by their cells and names, and else by their order."""
    if len(given) > len(_IN_ORDER):
        raise UserError("--data.time_column names too many columns.", "Give date,time or year,month,day,hour,minute.")
    first, second = (part_numbers(table, column) for column in given[:2])
    if first.min() < 1000:
        within = "clock" if holds_clock(table, given[1]) else "hour" if second.max() <= 25 else "slot"
        return dict(zip(("time", within, "minute"), given, strict=False))
    named = [part for part in ("quarter", "week", "yearday") if table.named(names.PARTS[part], given[1:2])]
    part = (*named, "month" if second.max() <= 12 else "week" if second.max() <= 53 else "yearday")[0]
    return dict(zip(_IN_ORDER if part == "month" else ("year", part, "hour", "minute"), given, strict=False))


def _named_parts(survey: Survey) -> Parts:
    parts = {part: found[0] for part, pattern in names.PARTS.items() if (found := survey.named(pattern))}
    months, days = survey.named("m|mm"), survey.named("d")
    if "year" in parts and len(months) > 1 and "hour" in parts:  # as in YY MM DD hh mm
        parts |= {"month": months[0], "minute": months[1]}
    return {"day": days[0], "month": months[0]} | parts if days and months else parts


def _calendar(survey: Survey, parts: Parts) -> Parts:
    """A year with the finest of its named parts."""
    numbered = {part for part in parts if not holds_dates(survey.table, parts[part])}
    numbered -= {"week"} if "week" in parts and len(survey.table.cell(0, parts["week"])) > 4 else set()
    for wanted in (("month", "day"), ("yearday",), ("week",), ("month",), ("quarter",)):
        if numbered.issuperset(("year", *wanted)):
            found = {part: parts[part] for part in ("year", *wanted)}
            return found | _time_of_day(survey, parts) if "yearday" in found else found
    return {}


def _unnamed_calendar(survey: Survey) -> Parts:
    """Neighbouring columns that count years, months and days, and perhaps hours and minutes, whatever their names."""
    table = survey.table
    for year in (column for column in survey.free[:8] if re.fullmatch(r"(1[89]|20)\d\d", table.cell(0, column))):
        found, ticks = {}, np.zeros(len(table), np.int64)
        for part, column, size in zip(_IN_ORDER, range(year, table.width), (0, 12, 31, 24, 60), strict=False):
            numbers, (low, high) = part_numbers(table, column), LIMITS[part]
            if column not in survey.free or numbers.min() < low or numbers.max() > high:
                break
            finer = ticks * size + numbers
            if part in ("hour", "minute") and (len(np.unique(finer)) < 2 * len(np.unique(ticks))):
                break
            found[part], ticks = column, finer
        if len(found) > 1 and _is_steady(ticks) and np.median(np.diff(np.unique(ticks))) <= 30:  # as no readings are
            return found
    return {}


def _named_times(survey: Survey, parts: Parts) -> list[int]:
    """The columns that are named for times, in a table without dates."""
    table, named = survey.table, survey.named(names.TIME)
    main = [column for column in named if column not in parts.values() and not holds_clock(table, column)]
    years = [parts["year"]] if "year" in parts and part_numbers(table, parts["year"]).min() > 1000 else []
    if not (main := main or survey.named(names.FILE_DATE)) and not years and parts.keys() >= {"month", "day"}:
        fix = f"Add a column of years. To take the rows as even steps, set {survey.flag('ignore', parts.values())}."
        raise table.source.error("The rows have a month and a day, and no year.", fix, "header")
    return main or named or years


def _choose(survey: Survey, columns: list[int]) -> int:
    """Of several columns of times, the finest that keeps to a step. Names break ties, and then the earlier wins."""
    if len(columns) == 1:
        return columns[0]
    table = survey.table
    codes = {column: table.distinct(column)[0] for column in columns[:20]}
    heads = {column: first_times(survey, column) for column in codes}
    sizes = {column: count(codes[column]) for column in codes}
    tests: list[Callable[[int], object]] = [
        lambda column: "updat" not in table.words[column],  # a record's time is not that of its last change
        lambda column: 10 * sizes[column] > most and not is_uneven(heads[column]),  # nor that of its sending
        lambda column: 2 * sizes[column] > most,
        lambda column: all(count(pairs(codes[column], codes[other])) == sizes[column] for other in columns),
        lambda column: not re.fullmatch(r"1\d{9}(\d{3})?", table.cell(0, column)),  # Unix times show no local clock
        lambda column: names.TIME.fullmatch(table.words[column]),
        lambda column: is_utc(table.title(column)),  # it has no clock changes
        lambda column: _STARTS.intersection(names.parts_of(table.title(column))),
    ]
    columns = list(codes)
    for test in tests:
        most = max(sizes[column] for column in columns)
        columns = [column for column in columns if test(column)] or columns
    if len(columns) == 1:
        return columns[0]
    first, second = (heads[column] for column in columns[:2])
    if len(columns) == 2 and first is not None and second is not None and len(first) == len(second):
        spans = survey.flags.events or is_uneven(first) or count(survey.codes(columns)) <= 1.1 * most
        for column, lasts in zip(columns, (second - first, first - second), strict=True):
            if spans and np.mean(lasts >= 0) > 0.95:
                return column
    fix = " or ".join(survey.flag("time_column", [column]) for column in columns[:5])
    cause = f"Several columns hold times: {', '.join(map(table.name, columns[:5]))}."
    raise table.source.error(cause, f"Choose with {fix}.", "header")


def first_times(survey: Survey, column: int) -> np.ndarray | None:
    """The dates of a column's first rows as ticks, or None if they are unreadable. Nothing is reported."""
    table = survey.table.select([column]).rows(slice(2000))
    quiet = replace(table.source, notes=[], warnings=[])
    table = replace(table, source=quiet, columns=[pc.fill_null_forward(table.columns[0])])
    with suppress(UserError):
        clock = Clock({"time": next(iter(table.keys))})
        times = read_times(table, infer_clock(Survey(table, survey.flags, Layout()), clock))
        return times.as_unit("us").asi8 if isinstance(times, pd.DatetimeIndex) else None
    return None


def is_uneven(ticks: np.ndarray | None) -> bool:
    """Whether fewer than half of the gaps between times are about the median one."""
    gaps = np.diff(np.unique([] if ticks is None else ticks))
    return len(gaps) >= 10 and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.2) < 0.5)


def _holds_days(table: Table, column: int) -> bool:
    """Whether a column has no time of day, or only midnight."""
    texts = map(str, table.columns[column][:5000].unique()[:30].to_pylist())
    return not any(re.search(r"(?<![\d:+-])(?!0?0:00|12:00(:00)? ?AM)\d\d?:\d\d|^\d{10}", text) for text in texts)


def _clock_column(survey: Survey, *dates: int) -> int | None:
    """The times of day that go with a column of dates: Time GMT with Date GMT, and never the time of sunrise."""
    table, words = survey.table, set(names.parts_of(survey.table.title(dates[0])))
    clocks = [column for column in survey.free if column not in dates and holds_clock(table, column)]
    for column in sorted(clocks, key=lambda column: -len(words.intersection(names.parts_of(table.title(column))))):
        days, times, both = (count(survey.codes(each)) for each in (dates, [column], [*dates, column]))
        if times == 1 or both > days or days < 3 or "time" in table.words[column]:
            return column
    return None


def _time_of_day(survey: Survey, parts: Parts) -> Parts:
    """The columns of numbers that divide each date."""
    table = survey.table
    if "hour" in parts and not are_hhmm(hours := part_numbers(table, parts["hour"])):
        word, fit = table.words[parts["hour"]], hours.min() >= 0 and hours.max() <= 25  # HR and std may be readings
        if word == "hour" or (
            fit and (word in ("hr", "hh") or slot_length(hours) or np.mean(np.diff(hours) % 24 < 2) > 0.5)
        ):
            within = [i for i in survey.named(names.SLOT) if set(part_numbers(table, i)) in _WITHIN_HOUR]
            found: Parts = {part: parts[part] for part in ("hour", "minute") if part in parts}
            return found | {"interval": within[0]} if within and "minute" not in found else found
    for column in survey.named(names.PARTS["hour"]) + survey.named(names.SLOT):
        numbers = part_numbers(table, column)
        if numbers.min() >= 0 and (slot_length(numbers) or (are_hhmm(numbers) and len(set(numbers)) > 3)):
            return {"slot": column}
    return {}


def _zone_column(survey: Survey, parts: Parts) -> Parts:
    """A column of names such as EDT and EST, where it tells of a clock change or the times are to be converted."""
    table, column, zones = survey.table, parts["time"], survey.named(names.ZONE)
    if not zones or survey.flags.time_format or not is_text(table.columns[column]):
        return {}
    if ("clock" not in parts and _holds_days(table, column)) or re.search(r"[Z+]|-\d\d:\d\d$", table.cell(0, column)):
        return {}
    found = sorted({name.casefold() for name in table.labels(zones[0])[1]})
    changes = len(found) == 2 and (found[0][:1] == found[1][:1] or found == ["bst", "gmt"])
    return {"zone": zones[0]} if ZONE_HOURS.keys() >= set(found) and (changes or survey.flags.timezone) else {}


def counts_rows(table: Table, column: int, in_order: bool = False) -> bool:
    """Whether a column holds whole numbers that rise by one; or, unless `in_order`, that are just distinct."""
    cells = pd.to_numeric(table.columns[column].to_pandas(), errors="coerce").astype(float)
    distinct = not in_order and (cells.is_unique or not table.words[column])
    return bool((cells % 1 == 0).all() and (distinct or (cells.diff()[1:] == 1).mean() > 0.8))


def _refuse_crossed(survey: Survey) -> None:
    """Refuse rows that pair each of some numbers with each of some labels, as a long table pairs times and nodes."""
    table, columns = survey.table, survey.free if len(survey.free) <= 8 and survey.flags.values is None else []
    texts = [column for column in columns if not holds_numbers(table, column, survey.layout.na_values)]
    for text, other in product(texts, sorted(set(columns).difference(texts))):
        sizes = [count(survey.codes([column])) for column in (text, other)]
        if min(sizes) > 1 and 12 <= count(survey.codes([text, other])) == len(table) >= 0.9 * sizes[0] * sizes[1]:
            cause = f"Each {table.name(other)} has a row for each {table.name(text)}, and no times are evident."
            fix = f"If times, set {survey.flag('time_column', [other])}; if not, {survey.flag('keep', [other])}."
            raise table.source.error(cause, fix, "header")


def _step_counter(survey: Survey) -> Parts:
    """Without a time column, a first column that counts the rows gives the steps."""
    table, flags = survey.table, survey.flags
    _refuse_crossed(survey)
    unnamed = survey.free[:8] if not table.headed and len(table) >= 24 and flags.values is None else []
    if counters := [column for column in unnamed if counts_rows(table.rows(slice(200)), column, in_order=True)]:
        cause = f"Column {table.name(counters[0])} counts up by one, as a time or a part of one does."
        fix = f"If so, name the time's columns with --data.time_column; if not, set {survey.flag('keep', counters)}."
        raise table.source.error(cause, fix)
    if not table.headed or table.width - len(table.added) < 2 or 0 not in survey.free:
        return {}
    if not table.words[0] or (names.ROW_NUMBER.fullmatch(table.words[0]) and counts_rows(table, 0)):
        return {"time": 0}
    if not holds_numbers(table, 0, survey.layout.na_values) and not names.NODE.fullmatch(table.words[0]):
        unknown = flags.start is None and flags.node_column is None  # dates in an unknown spelling get their message
        return {"time": 0} if unknown else {}
    gaps = [
        pd.to_numeric(cells[:50].to_pandas(), errors="coerce").astype(float).diff()[1:] for cells in table.columns[:2]
    ]
    even = [len(gap) > 2 and gap[1] > 0 and np.allclose(gap, gap[1], rtol=1e-6, atol=0) for gap in gaps]
    if even[0] and not even[1] and flags.values is None:
        cause = f"Column {table.name(0)} rises evenly, so it could hold times or a node's readings."
        fix = f"If times, set {survey.flag('time_column', [0])}; if not, {survey.flag('keep', [0])}."
        raise table.source.error(cause, fix, "header")
    return {}

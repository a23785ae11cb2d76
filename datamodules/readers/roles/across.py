"""Find columns of readings whose names are times: dates, or the hours, days or months of each row."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from datamodules.readers.cells.dates import MONTHS, looks_like_date
from datamodules.readers.cells.numbers import holds_numbers
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.cells.times_of_day import DAY_SECONDS, after_midnight, find_clock, from_hhmm, slot_length
from datamodules.readers.names import ENDING, HOUR, NODE, TIME, is_status_name
from datamodules.readers.roles.verdicts import Across, Role, Roles, Verdict

_PERIOD = re.compile(rf"({HOUR}|h|uhr|hour_?ending|period|interval|slot|time|kl|t|p|v)")
_DIGITS = re.compile(r"\d{4}|\d\D.*\d")  # that any date has
_FIX = "If they are times, set --data.times_across true; if not, --data.times_across false."


def find_dates_across(roles: Roles) -> None:
    """A table with a column for each date."""
    table, names = roles.table, roles.table.names or []
    if roles.options.time_column is not None or roles.options.times_across is False:
        return
    free = [column for column in roles.free if names and len(names[column]) > 3 and _DIGITS.search(names[column])]
    texts = {column: re.sub(r"^[XFYxy_](?=\d)| \[YR\d{4}\]$", "", names[column]) for column in free}
    dated = {column: text for column, text in texts.items() if looks_like_date(text)}
    dated |= {column: text.replace(".", "/") for column, text in dated.items() if names[column].startswith("X")}  # R's
    if not dated and (packed := _packed_dates(texts)) and not table.named(TIME):
        others = [column for column in range(table.width) if column not in packed]
        labelled = table.named(NODE) or (len(packed) > 2 and any(not holds_numbers(table, i) for i in others))
        if labelled and not any(holds_dates(table, column) for column in others):
            dated = packed
    if len(dated) > 1 or (len(dated) == 1 and table.width == 2 and not looks_like_date(table.cell(0, 0))):
        _take(roles, Across(list(dated), "dates", np.array(list(dated.values()), object)))
        shapes = {re.sub(r"\d", "0", names[column]) for column in dated}
        for column in free:
            if column not in dated and re.sub(r"\d", "0", names[column]) in shapes:
                roles.verdicts[column] = Verdict(
                    Role.UNUSED,
                    "is written like the dates in the header but is no date",
                    False,
                    "Correct the header, or confirm with IGNORE.",
                )


def _packed_dates(texts: dict[int, str]) -> dict[int, str]:
    """Names such as 2024 or 20240131, which could also be ids."""
    return {column: text for column, text in texts.items() if re.fullmatch(r"(19|20)\d\d([01]\d[0-3]\d)?", text)}


def names_times_of_day(roles: Roles) -> bool:
    """Whether the header has clock times for much of a day."""
    return sum(":" in name and find_clock(name) is not None for name in roles.table.names or []) >= 20


def find_times_across(roles: Roles) -> None:
    """A table with a row for each day, month or year, and a column for each part of it."""
    times, wanted = roles.times, roles.options.times_across
    across, sure = None, True
    if wanted is not False and isinstance(times, pd.DatetimeIndex) and roles.table.names and not roles.known:
        names = {column: roles.table.names[column] for column in roles.free}
        if len(names) > 1 and (wall := times.unique().tz_localize(None)).normalize().is_unique:
            across = _clocks(roles, names) or (_months(names) if (wall.day_of_year == 1).all() else None)
            if across is None:
                across, sure = _numbered(roles, names, monthly=bool((wall.day == 1).all() and len(wall) > 1))
    if across is None:
        if wanted and roles.across is None and not roles.known:
            fix = "Name the columns 00:00, 01:00, ..., give each row one date, or leave out --data.times_across."
            raise roles.table.source.error("No columns are named as the parts of each row's day.", fix, "header")
        return
    first, last = (roles.table.name(across.columns[i]) for i in (0, -1))
    if sure or wanted:
        _take(roles, across)
    elif roles.repeats:  # the nodes are in the rows already
        _take(roles, across)
        roles.table.source.warn(f"Took the columns {first} to {last} as times, though they could be channels.", _FIX)
    else:
        roles.table.source.warn(f"Took the columns {first} to {last} as nodes, though they could be times.", _FIX)


def _take(roles: Roles, across: Across) -> None:
    roles.across = across
    roles.verdicts |= dict.fromkeys(across.columns, Verdict(Role.READING))
    first, last = (roles.table.name(across.columns[i]) for i in (0, -1))
    roles.table.source.note(f"The columns {first} to {last} are times.")


def _clocks(roles: Roles, names: dict[int, str]) -> Across | None:
    groups: dict[str, list[tuple[int, int]]] = defaultdict(list)
    plain = True
    for column, name in names.items():
        if clock := find_clock(name):
            groups[clock.words].append((clock.seconds, column))
            plain &= clock.plain
    found = _channels(roles, {words: group for words, group in groups.items() if len(group) > (3 if words else 1)})
    if found is None:
        return None
    seconds, columns, channels = found
    gaps = np.diff(np.unique(seconds))
    if not plain and (len(seconds) < 8 or len(set(gaps)) != 1 or DAY_SECONDS % gaps[0] or np.ptp(seconds) < 6 * 3600):
        return None
    seconds += DAY_SECONDS * after_midnight(
        roles.table.source, np.zeros(len(seconds)), seconds, roles.options.day_starts
    )
    return Across(columns, "seconds", seconds, channels)


def _months(names: dict[int, str]) -> Across | None:
    months = {column: MONTHS[key] for column, name in names.items() if (key := name.casefold().rstrip(".")) in MONTHS}
    return Across(list(months), "months", np.array(list(months.values())) - 1) if len(months) == 12 else None


def _numbered(roles: Roles, names: dict[int, str], monthly: bool) -> tuple[Across | None, bool]:
    """Columns such as H01 to H24, and whether their names leave no doubt that they are times."""
    groups: dict[str, list[tuple[int, int]]] = defaultdict(list)
    spans = True
    for column, name in names.items():
        if found := re.fullmatch(r"(\D*)(\d{1,4})(?:(?:[-_\u2013 ]|to)+(\d{1,4}))?(\D*)", name):
            groups[re.sub(r"[\W_]+", "_", f"{found[1]} {found[4]}").strip("_")].append((int(found[2]), column))
            spans &= found[3] is not None
    groups = {
        words: group for words, group in groups.items() if len(group) > 5 and not NODE.fullmatch(words.casefold())
    }
    if (chosen := _channels(roles, groups)) is None:
        return None, False
    numbers, columns, channels = chosen
    words = (channels[0] if len(channels) > 1 else next(w for w, g in groups.items() if g[0][1] in columns)).casefold()
    hourly = bool(re.fullmatch(rf"(\w+_)?({HOUR}|h|uhr|hour_?ending)(_\w+)?", words))
    sure = hourly or spans or (roles.repeats and (not words or bool(_PERIOD.fullmatch(words))))
    if monthly and sorted(numbers) == list(range(1, 32)):
        return Across(columns, "days", numbers - 1, channels), sure or words in ("d", "day", "dia", "tag", "value")
    if (seconds := from_hhmm(numbers)) is not None and slot_length(seconds // max(1, np.gcd.reduce(seconds))):
        return Across(columns, "seconds", seconds, channels), sure or not words
    length = slot_length(numbers)
    if length is None and (hourly or roles.options.times_across) and numbers.max() <= 24:  # a part of the day
        return Across(columns, "seconds", numbers * 3600, channels), True
    if length is None or (words in ("s", "n") and not roles.options.times_across):
        return None, False
    ending = bool(ENDING.fullmatch(words)) and numbers.min() == 1
    return Across(columns, "periods", numbers - numbers.min(), channels, length, ending), sure


def _channels(
    roles: Roles, groups: dict[str, list[tuple[int, int]]]
) -> tuple[np.ndarray, list[int], tuple[str, ...]] | None:
    """The steps, columns and channels of the groups of columns that hold readings, if all have the same steps."""
    groups = {
        words: group
        for words, group in groups.items()
        if not is_status_name(words) and holds_numbers(roles.table, group[0][1], roles.missing)
    }
    steps = [[step for step, _ in group] for group in groups.values()]
    if not steps or any(each != steps[0] for each in steps):
        return None
    columns = [column for cells in zip(*groups.values(), strict=True) for _, column in cells]
    return np.array(steps[0]), columns, tuple(groups) if len(groups) > 1 else ("value",)

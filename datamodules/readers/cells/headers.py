"""Names of columns that are times: dates, or the hours, days or months of each row."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from datamodules.readers.cells.dates import MONTHS, Complaint, looks_like_date
from datamodules.readers.cells.times_of_day import find_clock
from datamodules.readers.source import Source
from datamodules.readers.table import Table
from datamodules.schema import Layout

NUMBERED = re.compile(r"(\D*)(\d{1,4})(?:(?:[-_\u2013 ]|to)+(\d{1,4}))?(\D*)")  # H01, or 0-1 Uhr
YEARLY = r"(?:19|20)\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d)?)?"  # 2024, 202401 or 20240131
_DIGITS = re.compile(r"\d{4}|\d\D.*\d")  # that any date has
Groups = dict[str, list[tuple[Any, int]]]  # by the words beside the time: each time, with its column


def time_groups(table: Table, kind: str, columns: Iterable[int]) -> Groups:
    """Those of the columns whose names parse as times of a kind of `Layout.across`."""
    groups: Groups = defaultdict(list)
    for column in columns if table.names else ():
        if (found := _time_in((table.names or [])[column], kind)) is not None:
            groups[found[0]].append((found[1], column))
    return dict(groups)


def melted(table: Table, layout: Layout) -> Groups:
    """The columns of readings whose names are times."""
    columns = (column for key, column in table.keys.items() if key not in layout.roles)
    groups = time_groups(table, layout.across, columns) if layout.across else {}
    return {words: groups[words] for words in layout.groups if words in groups}


def header_complaint(source: Source, header: list[tuple[Any, int]]) -> Complaint:
    return lambda cause, fix, index: source.error(cause, fix, f"header, column {header[index][1] + 1}")


def _time_in(name: str, kind: str) -> tuple[str, Any] | None:
    if kind == "clocks":
        return (clock.words, clock.seconds) if (clock := find_clock(name)) else None
    if kind == "months":
        return ("", month) if (month := MONTHS.get(name.casefold().rstrip("."))) else None
    if kind in ("numbers", "days"):
        found = NUMBERED.fullmatch(name)
        return (re.sub(r"[\W_]+", "_", f"{found[1]} {found[4]}").strip("_"), int(found[2])) if found else None
    if not _DIGITS.search(name):
        return None
    text = re.sub(r"^[XFYxy_](?=\d)| \[YR\d{4}\]$", "", name)
    if kind == "years":
        return (found[1], found[2]) if (found := re.fullmatch(rf"(\D*?)[ _.]?({YEARLY})", text)) else None
    return ("", text.replace(".", "/") if name.startswith("X") else text) if looks_like_date(text) else None  # as in R

"""Text formats with a grammar of their own: TNTP road networks and GHCN-Daily's fixed-width files."""

import calendar
import re

import numpy as np

from datamodules.readers.opening.kinds import foreign
from datamodules.readers.source import Source
from datamodules.readers.table import Table, text_columns

TNTP_LINK = ["init_node", "term_node", "length"]
_GHCN_LINE = re.compile(
    r"([A-Z]{2}\w{9})(\d{4})(0[1-9]|1[0-2])(\w{4})((?:[ \d-]{4}\d.{3}){30}[ \d-]{4}\d.{0,3})\s*", re.ASCII
)


def is_tntp(data: bytes) -> bool:
    return bool(re.match(rb'\s*"?<(NUMBER OF|FIRST THRU|TOTAL OD|END OF) ', data[:200], re.IGNORECASE))


def read_tntp(source: Source, data: bytes) -> Table:
    """A network's links. Lines in angle brackets are metadata, those after ~ are comments, and ; ends a link."""
    text = data.decode()
    if re.search(r"<TOTAL OD|\nOrigin\s", text):
        raise foreign(source, "a TNTP table of trips between zones")
    header, lines = "", []
    rows: list[list[str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip()).startswith("~"):
            header = header if rows else line.strip("~; \t")
        elif line and not line.startswith("<"):
            rows.append(line.partition(";")[0].split())
            lines.append(number)
    source.check_table(len(rows), width := max(map(len, rows), default=0), len(data))
    declared = re.search(r"<NUMBER OF LINKS>\s*(\d{1,12})", text)
    if width < 4 or (declared and int(declared[1]) > len(rows)):
        raise source.error(f"The TNTP network looks truncated, at {len(rows):,} links.", "Download the file again.")
    given = [name.strip() for name in header.split("\t" if "\t" in header else None) if name.strip()]
    names = [*TNTP_LINK[:2], "capacity", TNTP_LINK[2], *given[4:], *[""] * width][:width]
    source.note("A TNTP network.")
    return Table(source, text_columns(rows, width), np.array(lines), names, unit="line")


def is_ghcn(data: bytes) -> bool:
    return bool(_GHCN_LINE.fullmatch(data[:400].partition(b"\n")[0].decode(errors="replace")))


def read_ghcn(source: Source, data: bytes) -> Table:
    """A line holds a month of one element: 31 fields of five digits and three flags, with -9999 for no value."""
    source.check_cells(len(data) // 2, 40)
    rows, lines = [], []
    for number, line in enumerate(data.decode().split("\n"), 1):
        if not line.strip():
            continue
        if not (found := _GHCN_LINE.fullmatch(line)) or found[2] < "1000":
            cause = "This line does not have the fixed-width fields of a GHCN-Daily file. It may be truncated."
            raise source.error(cause, "Download the file again.", f"line {number}")
        station, year, month, element, days = found.groups()
        for day in range(calendar.monthrange(int(year), int(month))[1]):
            value = days[8 * day : 8 * day + 5].strip()
            rows.append((station, f"{year}-{month}-{day + 1:02}", element, None if value == "-9999" else value))
            lines.append(number)
    source.note("A GHCN-Daily file. Its values keep their units, such as tenths of a degree.")
    return Table(source, text_columns(rows, 4), np.array(lines), ["station", "date", "element", "value"], unit="line")

"""Tell the readings from the other columns that are left: ids, attributes, status and calendar fields."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers, is_missing
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.roles.time_columns import counts_rows
from datamodules.readers.roles.verdicts import Role, Roles, Verdict, count, pairs
from datamodules.readers.table import Table

_WITH_UNIT = r"[$€£<>~] ?-?[\d.,]+|-?[\d.,]+( \D{1,6}|mph|km/h|kph|°.?)"
_SAMPLE = 5000  # rows that are looked at first, which is enough to show that most readings vary
_FEW_CODES = 12
_FIXED = "never changes within a node"


def find_readings(roles: Roles) -> None:
    """Give each remaining column its role."""
    table, options = roles.table, roles.options
    chosen = options.values is not None and roles.across is None
    if chosen:
        columns = table.find_all(options.values, "values")
        for column in roles.known.intersection(roles.having(Role.READING)):
            del roles.verdicts[column]  # so that they come in the order of the flag
        for column in columns:
            roles.claim(column, Role.READING, "values")
    elif roles.is_fluview and not roles.having(Role.READING):
        measures = some((table.title(i) for i in roles.free if table.words[i] not in ("region", "region_type")), 20)
        cause = f"This FluView export holds several measures: {measures}."
        raise table.source.error(cause, "Choose with --data.values, such as --data.values ILITOTAL.", "header")
    free, evidence = roles.free, _Evidence(roles)
    if chosen or options.events:
        roles.verdicts |= {column: Verdict(Role.UNUSED) for column in free}
        return
    verdicts = {column: evidence.verdict(column) for column in free}
    if not roles.having(Role.READING) and not any(verdict.role == Role.READING for verdict in verdicts.values()):
        # Readings may be constant, or have a name like a status, if the table holds nothing else.
        spare = [
            i
            for i, verdict in verdicts.items()
            if verdict.role in (Role.ATTRIBUTE, Role.STATUS) and evidence.could_be_read(i)
        ]
        if not spare and not roles.having(Role.COVARIATE):
            fix = "Check that the table has a column of times and columns of numbers, or name them with --data.values."
            raise table.source.error(
                "No column holds readings.", f"{fix} {roles.advice}".strip(), table.place(0, free[-1] if free else None)
            )
        verdicts |= dict.fromkeys(spare, Verdict(Role.READING))
    roles.verdicts = dict(sorted((roles.verdicts | verdicts).items()))


class _Evidence:
    """What a table shows about each of its columns."""

    def __init__(self, roles: Roles) -> None:
        self.roles, self.table = roles, roles.table
        self.missing = roles.missing
        self.groups = roles.node_of
        if self.groups is not None:
            for column in roles.having(Role.CHANNEL):
                self.groups = pairs(self.groups, self.table.labels(column)[0])
        self.shapes = Counter(re.sub(r"\d+", "0", word) for word in self.table.words)
        self.parts: list[set[str]] | None = None

    def could_be_read(self, column: int) -> bool:
        return holds_numbers(self.table, column, self.missing) and not _names_attribute(self.table.words[column])

    def verdict(self, column: int) -> Verdict:
        table, roles, word = self.table, self.roles, self.table.words[column]
        long = self.groups is not None
        if holds_dates(table, column):
            return Verdict(Role.UNUSED, "holds dates")
        if not holds_numbers(table, column, self.missing) and not re.fullmatch(_WITH_UNIT, table.cell(0, column)):
            return Verdict(Role.STATUS if names.is_status_name(table.title(column)) else Role.UNUSED, "holds text")
        if roles.across is not None and not roles.clock:
            return Verdict(Role.ATTRIBUTE, "has one value for each node")
        if table.names is None:
            return Verdict(Role.READING)
        if (long or not table.names[column] or roles.across) and _is_empty(table, column):
            return Verdict(Role.UNUSED, "is empty")
        if not table.names[column] and not (column == 0 and counts_rows(table, column)):
            return Verdict(Role.READING)
        if names.ROW_NUMBER.fullmatch(word) and (column == 0 or (long and word != "no")) and counts_rows(table, column):
            return Verdict(Role.ID, "numbers the rows")
        if names.CALENDAR.fullmatch(word) or self._tells_time(column):
            return Verdict(Role.UNUSED, "repeats a part of the time")
        return self._status(column) or (
            self._in_long_table(column) if long or roles.across else self._in_wide_table(column)
        )

    def _tells_time(self, column: int) -> bool:
        """Whether a column counts Unix time, or equals a field of each row's date."""
        times, word = self.roles.times, self.table.words[column]
        if not isinstance(times, pd.DatetimeIndex) or not (
            word in _TIME_WORDS or names.TIME.fullmatch(word) or _PART.fullmatch(word)
        ):
            return False
        if word == "t" or len(self.table) < 3:
            return False
        codes = self.table.labels(column)[0]
        numbers = pd.to_numeric(self.table.columns[column].to_pandas(), errors="coerce").to_numpy(float)
        fields = (times.year, times.month, times.day, times.hour, times.hour + 1, times.minute, times.day_of_year)
        if any((numbers == field).all() for field in fields):
            return True
        seconds = times.as_unit("us").asi8 / 1e6
        return (
            count(codes) > 2
            and any(np.ptp(numbers / unit - seconds) <= 3600 for unit in (1, 1e3))
            and numbers.min() > 1e8
        )

    def _status(self, column: int) -> Verdict | None:
        """A column that is named for status, and has few values or is named after another."""
        name = self.table.title(column)
        if not names.is_status_name(name):
            return None
        if self.parts is None:
            self.parts = [
                set(names.parts_of(other)) for other in self.table.names or [] if not names.is_status_name(other)
            ]
        about = set(names.without_status(name))
        beside = not about or any(about <= parts or (parts and parts <= about) for parts in self.parts)
        labels = self.table.labels(column)[1]
        few = len(labels) <= _FEW_CODES and (2 * len(labels) <= len(self.table) or len(labels) == 1)
        if beside and few:
            return Verdict(Role.STATUS, "holds the status or quality of the readings")
        if few or (beside and (about or names.is_status_name(name, sure=True) or self.groups is not None)):
            sure = few and names.is_status_name(name, sure=True) and len(self.table) > 20
            return Verdict(Role.STATUS, "is named like a status or a measure of quality", sure)
        return None

    def _in_long_table(self, column: int) -> Verdict:
        word = self.table.words[column]
        groups = np.zeros(len(self.table), np.int64) if self.groups is None else self.groups
        changes, chances = _changes(self.table, column, groups)
        if names.LATITUDE.fullmatch(word) or names.LONGITUDE.fullmatch(word):
            return Verdict(Role.ATTRIBUTE, "holds coordinates (--data.edge_layout coordinates links by them)")
        if names.ID.fullmatch(word):
            return Verdict(Role.ID, "holds ids or codes")
        if not changes and (chances or _names_attribute(word)):
            zeros = set(self.table.labels(column)[1]) <= {"0", ""}
            sure = _names_attribute(word) or (chances >= 10 and np.bincount(groups).max() > 3 and not zeros)
            return Verdict(Role.ATTRIBUTE, "is always 0" if zeros else _FIXED, sure)
        if self.roles.across is not None:
            total = any(names.TOTAL.fullmatch(part) for part in names.parts_of(word))
            return Verdict(
                Role.TOTAL if total else Role.UNUSED,
                "has one value for a whole row of times",
                total,
                ""
                if total
                else "Confirm with IGNORE, or read it by day with --data.times_across false and --data.values.",
            )
        if names.NODE.fullmatch(word) and not word.endswith("value"):
            return Verdict(Role.ID, "is named like an id but changes within a node", False)
        if (
            chances >= 200
            and changes < 0.005 * chances
            and len(self.table.labels(column)[1]) > 1
            and _is_mostly_nonzero(self.table, column)
        ):
            return Verdict(Role.READING, "hardly ever changes within a node", False)
        return Verdict(Role.READING)

    def _in_wide_table(self, column: int) -> Verdict:
        """Here a constant column may be a dead sensor, so its name must speak too."""
        table, word = self.table, self.table.words[column]
        if self.shapes[re.sub(r"\d+", "0", word)] > 1 or word.isdecimal():
            return Verdict(Role.READING)
        named = _names_attribute(word) or (
            bool(names.NODE.fullmatch(word)) and "_" in word and not word.endswith("value")
        )
        if names.ID.fullmatch(word) and len(table) > 2 and counts_rows(table, column):
            return Verdict(Role.ID, "numbers the rows")
        if (not named and len(table) < 24) or len(table.columns[column][:24].unique().drop_null()) > 1:
            return Verdict(Role.READING)
        values = [label for label in table.labels(column)[1] if not is_missing(label)]
        if len(values) != 1 or (not named and (values == ["0"] or values[0].startswith("-"))):
            return Verdict(Role.READING)
        if named:
            return Verdict(Role.ATTRIBUTE, "never changes")
        return Verdict(Role.READING, "never changes, and could be an id or an attribute", False)


_PART = re.compile("|".join(names.PARTS.values()))
_TIME_WORDS = {"mnth", "doy", "jday", "unixtime", "unix_timestamp", "dt", "date_epoch", "time_epoch"}


def _names_attribute(word: str) -> bool:
    return any(pattern.fullmatch(word) for pattern in (names.ID, names.LATITUDE, names.LONGITUDE, names.ATTRIBUTE))


def _is_empty(table: Table, column: int) -> bool:
    return is_missing(table.cell(0, column)) and all(map(is_missing, table.distinct(column)[1]))


def _is_mostly_nonzero(table: Table, column: int) -> bool:
    codes, labels = table.labels(column)
    return bool(np.isin(codes, [i for i, label in enumerate(labels) if label in ("0", "")]).mean() < 0.1)


def _changes(table: Table, column: int, groups: np.ndarray) -> tuple[int, int]:
    """How often a column's value differs from its node's last, and how often it could have. Blanks do not count."""
    changes = chances = 0
    for rows in (np.flatnonzero(groups <= 3)[:_SAMPLE], None) if len(table) > _SAMPLE else (None,):
        part = table.select([column])
        part, nodes = (part, groups) if rows is None else (part.rows(rows), groups[rows])
        codes, labels = part.labels(0)
        known = np.flatnonzero(~np.array([is_missing(label) for label in labels])[codes])
        known = known[np.argsort(nodes[known], kind="stable")]
        same = np.diff(nodes[known]) == 0
        changes, chances = int((same & (np.diff(codes[known]) != 0)).sum()), int(same.sum())
        if changes > 0.005 * chances:
            break
    return changes, chances

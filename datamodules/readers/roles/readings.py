"""Tell the readings from the other columns that are left: ids, attributes, status and calendar fields."""

import re
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers import names
from datamodules.readers.cells.numbers import holds_numbers, is_missing
from datamodules.readers.cells.times import holds_dates
from datamodules.readers.roles.time_columns import counts_rows
from datamodules.readers.roles.verdicts import Role, Roles, Verdict, pairs
from datamodules.readers.table import Table, is_text

_WITH_UNIT = r"[$€£<>~] ?-?[\d.,]+|-?[\d.,]+( \D{1,6}|mph|km/h|kph|°.?)"
_SAMPLE = 5000  # rows that are looked at first, which is enough to show that most readings vary
_FEW_CODES = 12
_PART = re.compile("|".join(names.PARTS.values()))
_NUMBERED = re.compile(r"([a-z]|node|sensor)?_?\d+")
_READING = Verdict(Role.READING)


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
            if (verdict.role in (Role.ATTRIBUTE, Role.STATUS) or not verdict.sure) and evidence.could_be_read(i)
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
        self.roles, self.table, self.missing = roles, roles.table, roles.missing
        self.long = roles.node_of is not None or roles.across is not None
        self.groups = np.zeros(len(self.table), np.int64) if roles.node_of is None else roles.node_of
        for column in roles.having(Role.CHANNEL) if self.long else ():
            self.groups = pairs(self.groups, self.table.labels(column)[0])
        # In a wide table of regions' codes, OK and ID are Oklahoma and Idaho.
        self.abbreviated = not self.long and 2 * sum(len(word) == 2 for word in self.table.words) > self.table.width
        self.shapes = Counter(map(names.shape_of, self.table.words))

    def could_be_read(self, column: int) -> bool:
        return holds_numbers(self.table, column, self.missing) and not names.is_attribute_name(self.table.words[column])

    def verdict(self, column: int) -> Verdict:
        table, word = self.table, self.table.words[column]
        if not self.long and _NUMBERED.fullmatch(word) and not is_text(table.columns[column]):
            return _READING  # the usual column of a DataFrame, which needs no closer look
        if holds_dates(table, column):
            return Verdict(Role.UNUSED, "holds dates")
        if not holds_numbers(table, column, self.missing) and not re.fullmatch(_WITH_UNIT, table.cell(0, column)):
            return Verdict(Role.STATUS if names.is_status_name(table.title(column)) else Role.UNUSED, "holds text")
        if self.roles.across is not None and not self.roles.clock:
            return Verdict(Role.ATTRIBUTE, "has one value for each node")
        if table.names is None and not self.long:
            return _READING
        if (self.long or not word) and _is_empty(table, column):
            return Verdict(Role.UNUSED, "is empty")
        numbering = column == 0 or (self.long and word not in ("", "no"))  # NO is also a gas
        if numbering and table.names and names.ROW_NUMBER.fullmatch(word) and counts_rows(table, column):
            return Verdict(Role.ID, "numbers the rows")
        if self.abbreviated and len(word) == 2:
            return _READING
        named = word != "t" and bool(names.TIME.fullmatch(word) or _PART.fullmatch(word))
        if names.CALENDAR.fullmatch(word) or (named and self._tells_time(column, named)):
            return Verdict(Role.UNUSED, "repeats a part of the time")
        if not named and self._tells_time(column, named):
            return Verdict(Role.UNUSED if self.long else Role.READING, "equals a part of the time", False)
        return self._status(column) or (self._in_long_table(column) if self.long else self._in_wide_table(column))

    @cached_property
    def _fields(self) -> np.ndarray:
        """`[field, row]`: what a calendar says of some of the rows."""
        times = pd.DatetimeIndex(self.roles.times)[self._rows]
        weekday, seconds = times.day_of_week, times.as_unit("us").asi8 / 1e6
        fields = [times.year, times.month, times.day, times.hour, times.hour + 1, times.minute, times.day_of_year]
        fields += [weekday, weekday + 1, (weekday + 1) % 7, (weekday + 1) % 7 + 1, times.isocalendar().week]
        return np.array([*fields, seconds, 1000 * seconds], float)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.unique(np.random.default_rng(0).integers(len(self.table), size=300))

    def _tells_time(self, column: int, named: bool) -> bool:
        """Whether a column equals a field of each row's date, or counts Unix time."""
        word, cells = self.table.words[column], self.table.columns[column]
        if (
            not isinstance(self.roles.times, pd.DatetimeIndex)
            or len(self.table) < 3
            or not self.table.cell(0, column).isdecimal()
        ):
            return False
        if not named and not self.long and self.shapes[names.shape_of(word)] > 1:
            return False
        numbers = pd.to_numeric(cells.take(self._rows).to_pandas(), errors="coerce").to_numpy(float)
        if numbers.min() > 1e8:  # the time may be local
            return bool(
                np.ptp(numbers) > 0
                and (np.ptp((self._fields[-2:] - numbers) / [[1], [1000]], axis=1) <= 3600 * named).any()
            )
        by_chance = not named and (len(numbers) < 24 or len(np.unique(numbers)) < 3 or (np.diff(numbers) > 0).all())
        return not by_chance and bool((self._fields == numbers).all(axis=1).any())

    @cached_property
    def _parts(self) -> set[frozenset[str]]:
        """The words in the name of each column that is not named for status."""
        return {
            frozenset(names.parts_of(name))
            for name in self.table.names or []
            if name and not names.is_status_name(name)
        }

    def _status(self, column: int) -> Verdict | None:
        """A column that is named for status, and has few values or is named after another."""
        name = self.table.title(column)
        if not names.is_status_name(name):
            return None
        about, values = names.without_status(name), len(self.table.labels(column)[1])
        telling = names.is_quality_name(name) or any(map(str.isdecimal, about))  # State St is not about Main St
        beside = not about or any((parts and parts <= about) or (telling and about <= parts) for parts in self._parts)
        few = values <= _FEW_CODES and (2 * values <= len(self.table) or values == 1)
        if few and (beside or (names.is_status_name(name, sure=True) and values <= 4)):
            return Verdict(Role.STATUS, "holds the status or quality of the readings")
        if (few and values <= 2 and not self._is_family(column)) or ((few or beside) and names.is_quality_name(name)):
            return Verdict(Role.STATUS, "is named like a status or a measure of quality", False)
        return None

    def _is_family(self, column: int) -> bool:
        """Whether a name shares a word, such as Street, with the names of other nodes."""
        about = names.without_status(self.table.title(column))
        return not self.long and any(about & parts for parts in self._parts if not any(map(str.isdecimal, parts)))

    def _in_long_table(self, column: int) -> Verdict:
        table, word = self.table, self.table.words[column]
        if names.LATITUDE.fullmatch(word) or names.LONGITUDE.fullmatch(word):
            return Verdict(Role.ATTRIBUTE, "holds coordinates (--data.edge_layout coordinates links by them)")
        if names.ID.fullmatch(word):
            return Verdict(Role.ID, "holds ids or codes")
        changes, chances = _changes(table, column, self.groups)
        if not changes and (chances or names.is_attribute_name(word)):
            zeros = set(table.labels(column)[1]) <= {"0", ""}
            sure = names.is_attribute_name(word) or (chances >= 10 and np.bincount(self.groups).max() > 3 and not zeros)
            return Verdict(Role.ATTRIBUTE, "is always 0" if zeros else "never changes within a node", sure)
        if self.roles.across is not None:
            if any(names.TOTAL.fullmatch(part) for part in names.parts_of(word)):
                return Verdict(Role.TOTAL, "sums up a row of times")
            fix = "Confirm with IGNORE, or read it by day with --data.times_across false and --data.values."
            return Verdict(Role.UNUSED, "has one value for a whole row of times", False, fix)
        if names.NODE.fullmatch(word) and not word.endswith("value"):
            return Verdict(Role.ID, "is named like an id but changes within a node", False)
        if chances >= 200 and changes < 0.005 * chances and _is_mostly_nonzero(table, column):
            return Verdict(Role.READING, "hardly ever changes within a node", False)
        return _READING

    def _in_wide_table(self, column: int) -> Verdict:
        """Here a constant column may be a dead sensor, so its name must speak too."""
        table, word = self.table, self.table.words[column]
        named = names.is_attribute_name(word) or bool(names.CALLED_ID.fullmatch(word) and names.NODE.fullmatch(word))
        if names.ID.fullmatch(word) and len(table) > 2 and counts_rows(table, column, in_order=True):
            return Verdict(Role.ID, "numbers the rows")
        if (len(table) < 24 and not named) or word.isdecimal() or len(table.columns[column][:24].unique()) > 4:
            return _READING
        values = [label for label in table.labels(column)[1] if not is_missing(label)]
        if named and len(values) == 1 and not re.fullmatch(r"(id|code)_\d+", word):
            return Verdict(Role.ATTRIBUTE, "never changes")
        parts = set(names.parts_of(word))
        if 0 < len(values) <= 3 and table.width < 1000 and any(other and other < parts for other in self._parts):
            return Verdict(Role.READING, "has few values and is named after another column, like a status", False)
        stuck = self.shapes[names.shape_of(word)] > 1 or any(value.startswith("-") or value == "0" for value in values)
        if len(values) == 1 and not stuck:
            return Verdict(Role.READING, "never changes, and could be an id or an attribute", False)
        return _READING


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

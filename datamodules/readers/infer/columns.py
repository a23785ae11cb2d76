"""Rule 4: a column outside the key is an attribute if it is constant for each node, a reading if it is numeric and
tells no time, and otherwise unused."""

import re
from collections import Counter, defaultdict
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.readers import names
from datamodules.readers.cells.headers import melted, time_groups
from datamodules.readers.cells.numbers import holds_numbers, is_missing
from datamodules.readers.ids import listed
from datamodules.readers.infer.survey import Survey
from datamodules.readers.infer.time_columns import counts_rows, holds_times
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source, flag
from datamodules.readers.table import count, is_text
from datamodules.schema import Role

_WITH_UNIT = r"[$€£<>~] ?-?[\d.,]+|-?[\d.,]+( \D{1,6}|mph|km/h|kph|°.?)"
_PART = re.compile("|".join(names.PARTS.values()))
_NUMBERED = re.compile(r"([a-z]|node|sensor)?_?\d+")
_DECIMAL_YEAR = re.compile(r"[12]\d{3}\.\d+")
_FEW_CODES = 12


class Verdict(NamedTuple):
    """A role, with the evidence in words that follow the column's name, and whether that is conclusive."""

    role: Role = "reading"
    reason: str = ""
    sure: bool = True


def report(source: Source, flags: SeriesOptions, verdicts: dict[str, Verdict]) -> None:
    """Tell the user: a warning with its flags for each guess, and a note for what is surely no reading."""
    groups = defaultdict(list)
    for name, verdict in verdicts.items():
        groups[verdict].append(name)
    for (role, reason, sure), found in groups.items():
        if role == "reading":
            sentence = f"Took {some(found, 10)} as readings, though {'each' if found[1:] else 'it'} {reason}."
        else:
            sentence = f"Left out {some(found, 10)}, {'each of ' * bool(found[1:])}which {reason}."
        if not sure:
            keep, ignore = (flag(name, listed(getattr(flags, name)) + found) for name in ("keep", "ignore"))
            right, wrong = (keep, ignore) if role == "reading" else (ignore, keep)
            source.warn(sentence, f"If that is right, set {right}; if not, {wrong}.")
        elif role != "reading":
            source.note(sentence)


def judge_columns(survey: Survey) -> dict[str, Role]:
    """The roles of the columns that have none."""
    table, evidence = survey.table, _Evidence(survey)
    verdicts = {column: evidence.verdict(column) for column in survey.free}
    if not (survey.having("reading") or survey.layout.across or any(v.role == "reading" for v in verdicts.values())):
        # Readings may be constant, or have a name like a status, if the table holds nothing else.
        for column, verdict in verdicts.items():
            numeric = holds_numbers(table, column, survey.layout.na_values)
            ambiguous = verdict.role in ("attribute", "status") or not verdict.sure
            if ambiguous and numeric and not names.is_attribute_name(table.words[column]):
                verdicts[column] = Verdict()
    report(table.source, survey.flags, {table.title(column): verdict for column, verdict in verdicts.items()})
    return {survey.keys[column]: verdict.role for column, verdict in verdicts.items()}


def find_validity(survey: Survey) -> dict[str, str]:
    """The columns that mark readings as valid or not, each with its column of readings, or "" for all of them."""
    table, layout, found = survey.table, survey.layout, dict[str, str]()
    ignored = {column for name in listed(survey.flags.ignore, table.names or ()) for column in table.matching(name)}
    spare = [column for column in survey.having("status", "unused") if column not in ignored]

    def are_marks(columns: list[int]) -> bool:
        few = all(len(table.columns[column][:200].unique()) <= _FEW_CODES for column in columns)
        marks = {label.casefold() for column in columns if few for label in table.labels(column)[1]} - {""}
        named = names.VALIDITY.fullmatch(table.words[columns[0]]) and not marks - names.INVALID - {"y", "yes", "true"}
        status = len(columns) > 1 or names.is_status_name(table.title(columns[0])) or len(marks) < 3
        return bool(marks and (named or (status and marks & names.VALID)))

    if layout.across:
        readings = melted(table, layout)
        for group in time_groups(table, layout.across, spare).values() if len(readings) == 1 else ():
            own = dict(readings[layout.groups[0]])
            if own.keys() == dict(group).keys() and are_marks([column for _, column in group]):
                found |= {survey.keys[column]: survey.keys[own[step]] for step, column in group}
    for column in [] if layout.across else spare:
        if names.is_status_name(table.title(column)) and are_marks([column]):
            about = names.without_status(table.title(column))
            marked = [key for key in layout.having("reading") if about and about == set(names.parts_of(key))]
            found |= {survey.keys[column]: marked[0] if marked else ""} if marked or not about else {}
    if found:
        fix = "To use them, name those columns in --data.ignore."
        table.source.note(f"Readings that {some(found, 3)} mark as not valid are missing. {fix}")
    return found


class _Evidence:
    """What a table shows about each of its columns."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.table, self.layout = survey, survey.table, survey.layout
        self.long = bool(self.layout.having("node") or self.layout.across)
        # In a wide table of regions' codes, OK and ID are Oklahoma and Idaho.
        self.abbreviated = not self.long and 2 * sum(len(word) == 2 for word in self.table.words) > self.table.width
        self.located = all(map(self.table.named, (names.LATITUDE, names.LONGITUDE)))  # alone, lng may be a fuel
        self.shapes = Counter(map(names.shape_of, self.table.words))

    def verdict(self, column: int) -> Verdict:
        table, word = self.table, self.table.words[column]
        if not self.long and _NUMBERED.fullmatch(word) and not is_text(table.columns[column]):
            return Verdict()  # the usual column of a DataFrame, which needs no closer look
        if holds_times(table, column):
            return Verdict("unused", "holds dates")
        if not (holds_numbers(table, column, self.layout.na_values) or re.fullmatch(_WITH_UNIT, table.cell(0, column))):
            return Verdict("status" if names.is_status_name(table.title(column)) else "unused", "holds text")
        if self.layout.across and not self.layout.clock.columns:
            if re.sub(r"\d", "0", word) in self._date_shapes:
                return Verdict("unused", "is written like the dates in the header but is no date", False)
            return Verdict("attribute", "has one value for each node")
        unnamed = not table.headed and column == 0 and len(table) > 9 and bool(self.layout.clock.columns)
        if (unnamed or names.COUNTER.fullmatch(word)) and counts_rows(table, column, in_order=unnamed):
            return Verdict("id", "numbers the rows")
        if not table.headed and column in self._paired_flags:
            return Verdict("status", "holds a few codes and follows a reading, as a flag does", False)
        if not table.headed and not self.long:
            return Verdict()
        if (self.long or not word) and is_missing(table.cell(0, column)) and not self._values(column):
            return Verdict("unused", "is empty")
        numbering = column == 0 or (self.long and word not in ("", "no"))  # NO is also a gas
        if numbering and table.headed and names.ROW_NUMBER.fullmatch(word) and counts_rows(table, column):
            return Verdict("id", "numbers the rows")
        if self.abbreviated and len(word) == 2:
            return Verdict()
        named = word != "t" and bool(names.TIME.fullmatch(word) or _PART.fullmatch(word))
        named |= len(table) >= 12 and bool(_DECIMAL_YEAR.fullmatch(table.cell(0, column)))
        if names.CALENDAR.fullmatch(word) or (named and self._tells_time(column, named)):
            return Verdict("unused", "repeats a part of the time")
        if not named and self._tells_time(column, named):
            return Verdict("unused" if self.long else "reading", "equals a part of the time", False)
        return self._status(column) or (self._in_long_table(column) if self.long else self._in_wide_table(column))

    def _values(self, column: int) -> list[str]:
        return [label for label in self.table.labels(column)[1] if not is_missing(label)]

    @cached_property
    def _paired_flags(self) -> set[int]:
        """Every second column, back from the last, if these have few values and those between have many."""
        found = list(takewhile(lambda column: len(self._values(column)) <= 3, self.survey.free[:0:-2]))
        varied = sum(len(self._values(column - 1)) > _FEW_CODES for column in found)
        return set(found) if 2 * varied > len(found) > 2 else set()

    @cached_property
    def _date_shapes(self) -> set[str]:
        groups = melted(self.table, self.layout).values()
        return {re.sub(r"\d", "0", self.table.words[column]) for group in groups for _, column in group}

    @cached_property
    def _calendar(self) -> tuple[np.ndarray, np.ndarray]:
        """Some of the rows, and `[field, row]`: what a calendar says of them."""
        rows = np.unique(np.random.default_rng(0).integers(len(self.table), size=300))
        times = pd.DatetimeIndex(self.survey.times)[rows]
        weekday, seconds = times.day_of_week, times.as_unit("us").asi8 / 1e6
        fields = [times.year, times.month, times.day, times.hour, times.hour + 1, times.minute, times.day_of_year]
        fields += [weekday, weekday + 1, (weekday + 1) % 7, (weekday + 1) % 7 + 1, times.isocalendar().week]
        return rows, np.array([*fields, seconds, 1000 * seconds], float)

    def _tells_time(self, column: int, named: bool) -> bool:
        """Whether a column equals a field of each row's date, or counts Unix time or years, as in 1958.2027."""
        table, first = self.table, self.table.cell(0, column)
        alike = not (named or self.long) and self.shapes[names.shape_of(table.words[column])] > 1
        if alike or len(table) < 3 or not (first.isdecimal() or (named and _DECIMAL_YEAR.fullmatch(first))):
            return False
        if not isinstance(self.survey.times, pd.DatetimeIndex):
            return False
        rows, fields = self._calendar
        numbers = pd.to_numeric(table.columns[column].take(rows).to_pandas(), errors="coerce").to_numpy(float)
        if not first.isdecimal():
            return bool((np.abs(numbers - 1970 - fields[-2] / 31_556_952) < 0.1).all())
        if numbers.min() > 1e8:  # the time may be local
            return bool(np.ptp(numbers) and (np.ptp((fields[-2:] - numbers) / [[1], [1000]], 1) <= 3600 * named).any())
        by_chance = not named and (len(numbers) < 24 or len(np.unique(numbers)) < 3 or (np.diff(numbers) > 0).all())
        return not by_chance and bool((fields == numbers).all(axis=1).any())

    @cached_property
    def _parts(self) -> set[frozenset[str]]:
        """The words in the name of each column that is not named for status."""
        return {frozenset(names.parts_of(x)) for x in self.table.names or [] if x and not names.is_status_name(x)}

    def _status(self, column: int) -> Verdict | None:
        """A column that is named for status, and has few values or is named after another."""
        name = self.table.title(column)
        if names.REPEATED_HOUR.fullmatch(self.table.words[column]) and len(self._values(column)) < 3:
            return Verdict("status", "marks the hour that is repeated when the clocks go back")
        if not names.is_status_name(name):
            return None
        about, values = names.without_status(name), len(self.table.labels(column)[1])
        telling = names.is_quality_name(name) or any(map(str.isdecimal, about))  # State St is not about Main St
        beside = not about or any((parts and parts <= about) or (telling and about <= parts) for parts in self._parts)
        few = values <= _FEW_CODES and (2 * values <= len(self.table) or values == 1)
        if few and (beside or (names.is_status_name(name, sure=True) and values <= 4)):
            return Verdict("status", "holds the status or quality of the readings")
        family = not self.long and any(about & parts for parts in self._parts if not any(map(str.isdecimal, parts)))
        if (few and values <= 2 and not family) or ((few or beside) and names.is_quality_name(name)):
            return Verdict("status", "is named like a status or a measure of quality", False)
        return None

    @cached_property
    def _groups(self) -> np.ndarray:
        return self.survey.codes(self.survey.having("node", "channel"))

    def _constancy(self, column: int) -> int | None:
        """How often a column repeats its node's value, or None if that ever changes. Blanks do not count."""
        for rows in (np.flatnonzero(self._groups[:200_000] == self._groups[0])[:100], slice(None)):  # most change soon
            codes, labels = self.table.select([column]).rows(rows).labels(0)
            known = ~np.array([is_missing(label) for label in labels])[codes]
            groups = self._groups[rows][known]
            if len(pd.unique(groups.astype(np.int64) * len(labels) + codes[known])) > (nodes := len(pd.unique(groups))):
                return None
        return len(groups) - nodes

    def _is_ticked(self, column: int) -> bool:
        """Whether a node has a 1 at some times and a blank at the others, as for the days with fog."""
        return self._values(column) == ["1"] and count(self.survey.codes([column], self._groups)) > count(self._groups)

    def _is_coordinate(self, word: str) -> bool:
        return self.located and bool(names.LATITUDE.fullmatch(word) or names.LONGITUDE.fullmatch(word))

    def _in_long_table(self, column: int) -> Verdict:
        word = self.table.words[column]
        if self._is_coordinate(word):
            return Verdict("attribute", "holds coordinates (--data.edge_layout coordinates links by them)")
        if names.ID.fullmatch(word):
            return Verdict("id", "holds ids or codes")
        repeats, named = self._constancy(column), names.is_attribute_name(word)
        if repeats is not None and (named or repeats):
            if not named and self._is_ticked(column):
                return Verdict("reading", "is 1 or blank, and a blank counts as missing", False)
            zeros = self._values(column) == ["0"]
            often = repeats >= max(10, len(self.table) / 2) and np.bincount(self._groups).max() > 3
            sure = named or (often and not zeros)
            return Verdict("attribute", "is always 0" if zeros else "never changes within a node", sure)
        if self.layout.across:
            total = any(names.TOTAL.fullmatch(part) for part in names.parts_of(word))
            return Verdict("unused", "sums up a row of times" if total else "has one value for a whole row of times")
        if names.NODE.fullmatch(word) and not word.endswith("value"):
            return Verdict("id", "is named like an id but changes within a node", False)
        return Verdict()

    def _in_wide_table(self, column: int) -> Verdict:
        """Here a constant column may be a dead sensor, so its name must speak too."""
        table, word = self.table, self.table.words[column]
        named = names.is_attribute_name(word) or bool(names.CALLED_ID.fullmatch(word) and names.NODE.fullmatch(word))
        named &= self.located or not names.LONGITUDE.fullmatch(word)
        if names.ID.fullmatch(word) and len(table) > 2 and counts_rows(table, column, in_order=True):
            return Verdict("id", "numbers the rows")
        if (len(table) < 24 and not named) or word.isdecimal() or len(table.columns[column][:24].unique()) > 4:
            return Verdict()
        if len(values := self._values(column)) != 1:
            return Verdict()
        if named and not re.fullmatch(r"(id|code)_\d+", word):
            return Verdict("attribute", "never changes")
        stuck = self.shapes[names.shape_of(word)] > 1 or values[0].startswith("-") or values[0] == "0"
        role: Role = "attribute" if column < min(self.survey.having("time"), default=0) < table.width / 2 else "reading"
        return Verdict() if stuck else Verdict(role, "never changes, and could be an id or a dead sensor", False)

"""A covariate's cells as numbers or as categories."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.covariates.covariate import NO_EVENT
from datamodules.covariates.options import Wanted
from datamodules.errors import UserError
from datamodules.readers.cells.dates import looks_like_date
from datamodules.readers.cells.numbers import is_missing, read_numbers
from datamodules.readers.ids import loose_id
from datamodules.readers.source import flag
from datamodules.readers.table import Table

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_NO_EVENT_WORDS = ("none", "nil")  # among categories these are values, not gaps
_NUMERIC = re.compile(r"\W{0,3}\d")  # perhaps after a sign or a currency


def read_cells(
    table: Table, columns: Sequence[int], name: str, wanted: Wanted, missing: Sequence[str], mark: str | None = None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """One covariate's columns as float32 `[row, column]` with NaN, and its categories if it has any."""
    categorical, failure = wanted.is_categorical(name), None
    if not categorical:
        try:
            return read_numbers(table, columns, missing, np.float32, mark=mark).astype(np.float32), None
        except UserError as error:
            failure = error
    parts = [table.labels(column) for column in columns]
    labels = sorted({label for _, own in parts for label in own if not _is_gap(label, missing)})
    if categorical is None and len(columns) > 1 and 2 * sum(map(_is_day, labels)) > len(labels):
        file = table.source.name if Path(table.source.name).is_file() else "FILE"
        fix = f"If they are days off, set {flag('holidays', file)} instead."
        fix += " For other events, give a row for each, with its date in one column and its name in another."
        raise table.error("The cells hold dates, which are no values of a covariate.", fix, 0, columns[0])
    usual = _usual_spellings(parts) if wanted.trained is None else {}
    names = sorted({usual.get(label, label) for label in labels})
    codes = {name: code for code, name in enumerate(names)}
    meaning: dict[str, float] = {label: codes[usual.get(label, label)] for label in labels}
    categories: tuple[str, ...] | None = tuple(names)
    if failure is not None and all(label.casefold() in _TRUTH for label in labels):
        meaning, categories = {label: _TRUTH[label.casefold()] for label in labels}, None
    elif failure is not None and categorical is False:
        raise failure
    elif failure is not None and 2 * sum(bool(_NUMERIC.match(label)) for label in labels) > len(labels):
        fix = f"{failure.fix} If it holds categories, set {flag('categorical', [*wanted.categorical, name])}."
        raise UserError(failure.cause, fix, file=failure.file, place=failure.place) from None
    elif _blank_is_no_event(parts, name, wanted):
        meaning[NO_EVENT], categories = len(names), (*names, NO_EVENT)
    values = [np.array([meaning.get(label, np.nan) for label in own], np.float32)[rows] for rows, own in parts]
    return np.stack(values, axis=1), categories


def recode(values: np.ndarray, categories: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Positions in `categories` as positions in `known`, however they are spelt; -1 for others, NaN for NaN."""
    position = {loose_id(label): i for i, label in enumerate(known)} | {label: i for i, label in enumerate(known)}
    lookup = [position.get(label, position.get(loose_id(label), -1)) for label in categories]
    return np.array([*lookup, np.nan], np.float32)[np.nan_to_num(values, nan=-1).astype(np.int64)]


def as_categories(values: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Numbers that stand for categories, as positions among those."""
    codes, numbers = pd.factorize(values.ravel(), sort=True)
    labels = tuple(np.format_float_positional(number, trim="-") for number in numbers)
    return np.where(codes < 0, np.nan, codes).astype(np.float32).reshape(values.shape), labels


def _usual_spellings(parts: list[tuple[np.ndarray, list[str]]]) -> dict[str, str]:
    """The commonest spelling of each word, such as sun for SUN. Single letters and codes of digits stay apart."""
    counts: Counter[str] = Counter()
    for rows, own in parts:
        counts.update(dict(zip(own, np.bincount(rows).tolist(), strict=True)))
    words = sorted(
        (label for label in counts if len(label) > 1 and not label.isdigit()), key=lambda x: (counts[x], x.isascii(), x)
    )
    usual = {loose_id(label): label for label in words}
    return {label: usual[loose_id(label)] for label in words}


def _is_day(label: str) -> bool:
    """Whether it is a date, with or without its year."""
    return any(map(str.isdigit, label)) and (looks_like_date(label) or looks_like_date(f"{label} 2000"))


def _is_gap(label: str, missing: Sequence[str]) -> bool:
    return label in missing or (is_missing(label) and label.casefold() not in _NO_EVENT_WORDS)


def _blank_is_no_event(parts: list[tuple[np.ndarray, list[str]]], name: str, wanted: Wanted) -> bool:
    """A column such as `event` is blank on ordinary days."""
    if (info := wanted.info(name)) is not None:
        return NO_EVENT in (info.categories or ())
    return np.mean([(codes == own.index("")).mean() if "" in own else 0 for codes, own in parts]) > 0.5

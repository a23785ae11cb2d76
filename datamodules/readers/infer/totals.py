"""Nodes and channels that only sum up others. It needs the time grid, since a total may be a row or a column."""

from collections.abc import Collection

import numpy as np

from datamodules.readers import names
from datamodules.readers.ids import word
from datamodules.readers.infer.columns import Verdict

_STEPS = 2000  # that are compared, spread over the series
_ENOUGH = 6  # distinct sums, for a match to be no chance
_MOST_PARTS = 60


def find_totals(values: np.ndarray, labels: tuple[str, ...], known: Collection[str], later: bool) -> dict[str, Verdict]:
    """The verdicts on those of the labels that are totals or could be.

    Args:
        values: `[step, label]`.
        labels: The nodes or channels.
        known: The labels that are readings, by a flag or a stored schema.
        later: Whether the others are new to a stored schema, so that few rows are evidence enough.
    """
    if len(labels) < 3 or all(label in known for label in labels):
        return {}
    values = values[:: max(1, len(values) // _STEPS)].astype(np.float64)
    filled = np.nan_to_num(values)
    named = [i for i, label in enumerate(labels) if names.TOTAL.fullmatch(word(label))]
    verdicts: dict[int, Verdict] = {}
    for index in dict.fromkeys([*named, int(np.abs(filled).sum(axis=0).argmax())]):
        totals = named if index in named else [i for i in verdicts if verdicts[i].role != "reading"]
        others = np.delete(values, [index, *totals], axis=1)
        if labels[index] not in known and (verdict := _judge(values[:, index], others, index in named, later)):
            verdicts[index] = verdict
    if not verdicts and len(labels) <= 1000:
        verdicts = dict.fromkeys(_subtotals(filled), Verdict("reading", "is the sum of those beside it", False))
    return {labels[index]: verdict for index, verdict in verdicts.items() if labels[index] not in known}


def _judge(column: np.ndarray, others: np.ndarray, named: bool, later: bool) -> Verdict | None:
    parts = (~np.isnan(others)).sum(axis=1)
    rows = ~np.isnan(column) & (parts >= max(1, np.median(parts)))
    column, others, parts = column[rows], np.nan_to_num(others[rows]), parts[rows]
    unsure = Verdict("reading", "is named like a total without being the sum of the others", False) if named else None
    if others.any(axis=0).sum() < 2:
        return unsure
    total, size, sums = others.sum(axis=1), np.abs(others).sum(axis=1), len(np.unique(column))
    if named and any(np.isclose(column, summary, rtol=0.01).mean() >= 0.95 for summary in (total, total / parts)):
        return Verdict("unused", "sums up the others")
    unit = next((x for x in (1, 0.1, 0.01, 0.001) if np.allclose(column / x, np.rint(column / x), 1e-7, 1e-3)), 0)
    miss, rounding = np.abs(column - total), np.minimum(unit * (parts + 1) / 2, 0.01 * size)  # each part on its own
    if (miss <= 1e-6 * size + rounding)[size > 0].mean() >= 0.98:
        some_rows = others[size > 0][:: (size > 0).sum() // 50 + 1]
        if later or (sums >= _ENOUGH and np.linalg.matrix_rank(some_rows, rtol=1e-4) > 1):  # not all in proportion
            return Verdict("unused", "is the sum of the others")
        return Verdict("reading", "is the sum of the others, perhaps by chance", False) if sums > 2 else unsure
    follows = sums >= 3 * _ENOUGH and np.std(column - total) < 0.2 * np.std(column)
    near = follows and (miss <= 0.03 * size)[size > 0].mean() >= 0.8
    return Verdict("reading", "is nearly the sum of the others", False) if near else unsure


def _subtotals(values: np.ndarray) -> list[int]:
    """The columns that are the sum of some of the next ones, or of the previous ones."""
    values = values[:: max(1, len(values) // 200)]
    width, found = values.shape[1], set()
    sums = np.concatenate([[0], np.cumsum(values.sum(axis=0))])
    starts, sizes = np.meshgrid(np.arange(width), np.arange(2, _MOST_PARTS + 1))
    starts, sizes = starts[starts + sizes < width], sizes[starts + sizes < width]
    for totals, firsts in ((starts, starts + 1), (starts + sizes, starts)):
        runs = sums[firsts + sizes] - sums[firsts]
        close = np.abs(np.diff(sums)[totals] - runs) < 1e-4 * np.abs(runs)
        for total, first, size in zip(totals[close], firsts[close], sizes[close], strict=True):
            parts, whole = values[:, first : first + size], values[:, total]
            own = (np.abs(parts).sum(axis=0) < 0.98 * np.abs(whole).sum()).all()  # it is no copy of one
            if own and np.allclose(whole, parts.sum(axis=1), 2e-3, 0) and len(np.unique(whole)) >= 2 * _ENOUGH:
                found.add(int(total))
    return sorted(found)

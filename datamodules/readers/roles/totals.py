"""Find nodes and channels that only sum up others. It needs the time grid, since a total may be a row or a column."""

import numpy as np

from datamodules.readers import names
from datamodules.readers.ids import listed, match_ids, word
from datamodules.readers.options import Trained
from datamodules.readers.roles.verdicts import Role, Roles, Verdict
from datamodules.series import Series

_STEPS = 2000  # that are compared, spread over the series
_ENOUGH = 6  # distinct sums, for a match to be no chance
_MOST_PARTS = 60


def without_totals(series: Series, roles: Roles, trained: Trained | None) -> Series:
    """The series without the node, or the channel, that is the sum of all the others."""
    options, wide = roles.options, not roles.having(Role.NODE)
    kept = set(listed(options.keep, {*series.nodes, *series.channels})) | {roles.table.title(i) for i in roles.known}
    kept |= {roles.table.title(i) for name in listed(options.keep) for i in roles.table.matching(name)}
    kept |= set(options.named_channels())
    if trained is not None:
        kept |= {*trained.channels, *np.array(series.nodes)[match_ids(series.nodes, trained.nodes) >= 0]}
    values = series.values[:: max(1, len(series) // _STEPS)]
    if options.values is None or not (wide or roles.across):
        verdicts: dict[str, Verdict] = {}
        for channel in range(min(values.shape[2], 20)):  # rates do not add up where counts do, so one channel is enough
            found = _judge_all(values[..., channel], series.nodes, kept, trained is not None)
            verdicts |= {name: each for name, each in found.items() if name not in verdicts or each.role == Role.TOTAL}
        roles.report(verdicts)
        series = series.select_nodes(_readings(series.nodes, verdicts))
    if options.values is None and len(series.channels) > 2:
        verdicts = _judge_all(values.reshape(-1, values.shape[2]), series.channels, kept, False)
        # A total of channels may be just what is to be forecast, and their sums within a row are nothing unusual.
        verdicts = {
            name: verdict._replace(sure=False) for name, verdict in verdicts.items() if verdict.role == Role.TOTAL
        }
        roles.report(verdicts)
        series = series.select_channels(_readings(series.channels, verdicts))
    return series


def _readings(labels: tuple[str, ...], verdicts: dict[str, Verdict]) -> np.ndarray:
    return np.flatnonzero([label not in verdicts or verdicts[label].role != Role.TOTAL for label in labels])


def _judge_all(values: np.ndarray, labels: tuple[str, ...], known: set[str], trained: bool) -> dict[str, Verdict]:
    """The verdicts on those of the columns of `values` that are totals or could be.

    Args:
        values: `[step, label]`.
        labels: The nodes or channels.
        known: The labels that are readings, by a flag or because a trained model reads them.
        trained: Whether the others are unknown to a trained model, so that few rows are evidence enough.
    """
    if len(labels) < 3 or known.issuperset(labels):
        return {}
    values = values[:: max(1, len(values) // _STEPS)].astype(np.float64)
    filled = np.nan_to_num(values)
    named = [i for i, label in enumerate(labels) if names.TOTAL.fullmatch(word(label))]
    verdicts: dict[str, Verdict] = {}
    for index in dict.fromkeys([*named, int(np.abs(filled).sum(axis=0).argmax())]):
        others = [i for i in range(len(labels)) if i != index and (i not in named or index not in named)]
        others = [i for i in others if labels[i] not in verdicts or verdicts[labels[i]].role != Role.TOTAL]
        if labels[index] not in known and (
            verdict := _judge(values[:, index], values[:, others], index in named, trained)
        ):
            verdicts[labels[index]] = verdict
    if not verdicts and len(labels) <= 1000:
        reason = "is the sum of those beside it"
        verdicts = {
            labels[i]: Verdict(Role.READING, reason, False) for i in _subtotals(filled) if labels[i] not in known
        }
    return verdicts


def _judge(column: np.ndarray, others: np.ndarray, named: bool, trained: bool) -> Verdict | None:
    observed = ~np.isnan(others)
    usual = observed.sum(axis=1) >= np.median(observed.sum(axis=1))
    rows = ~np.isnan(column) & usual & observed.any(axis=1)
    column, total, parts = column[rows], np.nansum(others[rows], axis=1), observed[rows].sum(axis=1)
    doubt = Verdict(Role.READING, "is named like a total without being the sum of the others", False) if named else None
    if not rows.any() or (np.nan_to_num(others[rows]) != 0).any(axis=0).sum() < 2:
        return doubt
    if named and any(np.isclose(column, summary, rtol=0.01).mean() >= 0.95 for summary in (total, total / parts)):
        return Verdict(Role.TOTAL, "sums up the others")
    miss, size = np.abs(column - total), np.nansum(np.abs(others[rows]), axis=1)
    unit = next(
        (unit for unit in (1, 0.1, 0.01, 0.001) if np.allclose(column / unit, np.rint(column / unit), 1e-7, 1e-3)), 0
    )
    rounding = np.minimum(unit * (parts + 1) / 2, 0.01 * size)  # each part may have been rounded on its own
    informative, sums = size > 0, len(np.unique(column))
    if (miss <= 1e-6 * size + rounding)[informative].mean() >= 0.98:
        some_rows = np.nan_to_num(others[rows][informative][:: informative.sum() // 50 + 1])
        if trained or (sums >= _ENOUGH and np.linalg.matrix_rank(some_rows, rtol=1e-4) > 1):  # not all in proportion
            return Verdict(Role.TOTAL, "is the sum of the others")
        return Verdict(Role.READING, "is the sum of the others, perhaps by chance", False) if sums > 2 else doubt
    follows = sums >= 3 * _ENOUGH and np.std(column - total) < 0.2 * np.std(column)
    if follows and (miss <= 0.03 * size)[informative].mean() >= 0.8:
        return Verdict(Role.READING, "is nearly the sum of the others", False)
    return doubt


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
            parts = values[:, first : first + size]
            exact = np.allclose(values[:, total], parts.sum(axis=1), 2e-3, 0)
            own = (np.abs(parts).sum(axis=0) < 0.98 * np.abs(values[:, total]).sum()).all()  # it is no copy of one
            if exact and own and len(np.unique(values[:, total])) >= 2 * _ENOUGH:
                found.add(int(total))
    return sorted(found)

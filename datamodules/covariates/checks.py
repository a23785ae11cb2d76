"""What the user is told about covariates: their spans and gaps, and warnings about them."""

from dataclasses import replace
from typing import Any

import numpy as np

from datamodules.covariates.align import Timeline, align, columns_of
from datamodules.covariates.covariate import NO_EVENT, Covariate
from datamodules.covariates.options import fill_flag
from datamodules.covariates.statistics import inputs_of, value_blocks
from datamodules.errors import UserError, some
from datamodules.readers.ids import match_ids
from datamodules.readings import is_observed
from datamodules.series import Series

_MOST_VALUES, _LEAST_STEPS = 2_000_000, 30
_UNEXPLAINED, _EXACT = 0.02, 1e-4  # shares of the target's variance that a copy of it leaves


def summary(covariate: Covariate, series: Series) -> dict[str, Any]:
    """A covariate's kind, span and gaps. `missing` counts its values at the series' steps and nodes."""
    steps = np.arange(len(series))
    missing = np.concatenate([np.isnan(values).sum(1) for values in value_blocks(covariate, series, steps)])
    cells = len(missing) * (1 if covariate.nodes is None else len(series.nodes))
    times = covariate.times
    known = None if times is None else times[~np.isnan(covariate.values).all(1)]
    span = [None, None] if known is None or not len(known) else [known.min(), known.max()]
    gap = None if times is None or not missing.any() else series.times[(missing > 0).argmax()]
    start, end, gap = (x if x is None else str(x) if series.dated else float(x) for x in (*span, gap))
    return {
        "name": covariate.name,
        "kind": covariate.kind,
        "per_node": covariate.nodes is not None,
        "categories": None if covariate.categories is None else sorted(covariate.categories),
        "start": start,
        "end": end,
        "frequency": covariate.frequency,
        "issues": None if covariate.issued is None else covariate.issued.nunique(),
        "missing": int(missing.sum()),
        "missing_share": float(missing.sum() / cells),
        "first_gap": gap,
    }


def in_words(facts: dict[str, Any]) -> str:
    """A `summary` as one sentence."""
    labels = facts["categories"] and [label if label != NO_EVENT else "(blank)" for label in facts["categories"]]
    parts = [facts["kind"], "for each node" if facts["per_node"] else "network-wide"]
    parts.append(f"categories {some(labels)}" if labels else "a number")
    if facts["start"] is not None:
        step = f"every {facts['frequency']}" if facts["frequency"] else "at uneven times"
        parts.append(f"{step} from {facts['start']} to {facts['end']}")
    if facts["issues"]:
        parts.append(f"{facts['issues']:,} issues")
    first = "" if facts["first_gap"] is None else f", first at {facts['first_gap']}"
    gaps = f"{facts['missing']:,} missing ({facts['missing_share']:.1%}){first}"
    return f"Covariate {facts['name']!r}: {'; '.join([*parts, gaps if facts['missing'] else 'no gaps'])}."


def with_remarks(series: Series, missing: float | None, horizon: int = 1) -> Series:
    """The series with a note on each of its inputs, and warnings about them."""
    notes, warnings = [], []
    for covariate in inputs_of(series):
        facts = summary(covariate, series)
        notes.append(in_words(facts))
        warnings += [*_about_nodes(covariate, series), *_about_copy(covariate, series, missing)]
        warnings += _about_reach(covariate, series, horizon)
        if facts["missing_share"] > 0.5 and covariate.times is not None and not (covariate.fill or covariate.info):
            _refuse_if_sparse(covariate, series)
            warnings.append(
                f"The covariate {covariate.name!r} is missing for {facts['missing_share']:.0%} of the series, and is "
                f"masked there. Add its values, or confirm with {fill_flag(covariate.name, 'mask')}."
            )
    return replace(series, notes=(*series.notes, *notes), warnings=(*series.warnings, *dict.fromkeys(warnings)))


def _refuse_if_sparse(covariate: Covariate, series: Series) -> None:
    """Values with long gaps between them may be events, changes or samples, which are filled in different ways."""
    known = np.concatenate([~np.isnan(values) for values in value_blocks(covariate, series, np.arange(len(series)))])
    within = np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    if 2 * known.sum() < within.sum():
        zero, hold, mask = (fill_flag(covariate.name, fill) for fill in ("zero", "hold", "mask"))
        raise UserError(
            f"the covariate {covariate.name!r} has values for only {known.mean():.0%} of the series, with gaps between",
            f"if only events are listed, set {zero}; if only changes are, {hold}; if the rest is unknown, {mask}",
        )


def _about_nodes(covariate: Covariate, series: Series) -> list[str]:
    if covariate.nodes is None:
        return []
    columns, warnings = columns_of(covariate.nodes, series.nodes), []
    lacking = (columns < 0) | np.isnan(np.fmin.reduce(covariate.values))[columns]
    expected = covariate.info.absent if covariate.info else ()
    names = [node for node, lacks in zip(series.nodes, lacking, strict=True) if lacks and node not in expected]
    if names and covariate.fill not in ("zero", "mask"):
        warnings.append(
            f"The covariate {covariate.name!r} has no value for the nodes {some(names)}, so it is masked there. Add "
            f"their values, or confirm with {fill_flag(covariate.name, 'mask')}."
        )
    if covariate.info is None and len(unknown := np.flatnonzero(match_ids(covariate.nodes, series.nodes) < 0)):
        warnings.append(
            f"The covariates' ids {some(covariate.nodes[i] for i in unknown)} are no nodes of the series, so their "
            "values are left out. If they are meant to be, spell them as the series does."
        )
    return warnings


def _about_reach(covariate: Covariate, series: Series, horizon: int) -> list[str]:
    """Forecasts that mostly end before the horizon does."""
    if covariate.issued is None or covariate.kind != "future" or covariate.fill or covariate.info:
        return []
    origins = np.unique(np.linspace(0, max(0, len(series) - 1 - horizon), 200).astype(int))[:, None]
    steps = (origins + np.arange(1, horizon + 1)).clip(max=len(series) - 1)
    known = ~np.isnan(align(covariate, Timeline.of(series), series.nodes).at(steps, origins)).all(2)
    if (reach := int((2 * known.sum(0) > known.any(1).sum()).sum())) == horizon:
        return []
    return [
        f"The issues of {covariate.name!r} that an origin knows mostly cover {reach} of the {horizon} steps ahead. The "
        f"others are masked, which `predict` accepts only with {fill_flag(covariate.name, 'mask')}."
    ]


def _about_copy(covariate: Covariate, series: Series, missing: float | None) -> list[str]:
    """A future covariate from which a straight line gives the target, and better than the last reading does."""
    if covariate.kind != "future" or covariate.categories is not None or len(series) < _LEAST_STEPS:
        return []
    steps = np.arange(max(0, len(series) - max(_LEAST_STEPS, _MOST_VALUES // series.values[0].size)), len(series))
    inputs = align(covariate, Timeline.of(series), series.nodes).at(steps, (steps - 1).clip(0)).astype(np.float64)
    warnings = []
    for channel, name in enumerate(series.channels):
        target = series.values[steps[0] :, :, channel]
        target = np.where(is_observed(target, missing), target, np.nan).astype(np.float64)
        if covariate.nodes is None:  # it may be one node's readings, or their total
            copied = _copies(inputs, np.column_stack([target, target.sum(1)])).any()
        else:
            copied = _copies(inputs, target).mean() >= 0.5
        if copied:
            warnings.append(
                f"The future covariate {covariate.name!r} all but equals the target {name!r}, so the scores may mean "
                "nothing. Unless it is truly known in advance, leave it out of --data.future."
            )
    return warnings


def _copies(inputs: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each column of `target`, whether it is nearly a linear function of `inputs`."""
    known = ~np.isnan(inputs + target)
    count = known.sum(0).clip(1)
    x, y = (np.where(known, each - np.where(known, each, 0).sum(0) / count, 0) for each in (inputs, target))
    xx, yy, pairs = np.square(x).sum(0), np.square(y).sum(0), known[1:] & known[:-1]
    left = yy - np.square((x * y).sum(0)) / np.where(xx > 0, xx, np.inf)
    persistence = (np.square(np.diff(y, axis=0)) * pairs).sum(0) * count / pairs.sum(0).clip(1)
    return (count >= _LEAST_STEPS) & (left < _UNEXPLAINED * yy) & (left < np.maximum(persistence, _EXACT * yy))

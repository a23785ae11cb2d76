"""What a model may know about its covariates: their scales and categories, from the training steps alone."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from datamodules.covariates.align import Timeline, align
from datamodules.covariates.cells import recode
from datamodules.covariates.covariate import Covariate, CovariateInfo
from datamodules.covariates.wild import far_out, ranges
from datamodules.errors import UserError
from datamodules.readers.source import flag
from datamodules.series import Series

MOST_CATEGORIES = 40  # the commonest are kept
_AS_READ = ("issue_column", "issue_delay", "schemas", "codes", "genuine")
_BLOCK_CELLS = 1 << 21


def inputs_of(series: Series) -> list[Covariate]:
    """The covariates that a model takes as inputs of its own."""
    return [each for each in series.covariates if not each.implied]


def value_blocks(covariate: Covariate, series: Series, steps: np.ndarray) -> Iterator[np.ndarray]:
    """A covariate's values `[step, node or 1]` at some steps, a part at a time, as they are known at the last.

    A static one has one step.
    """
    aligned = align(covariate, Timeline.of(series), series.nodes)
    steps, size = steps[:1] if covariate.times is None else steps, max(1, _BLOCK_CELLS // len(series.nodes))
    return (aligned.at(steps[first : first + size], steps[-1:]) for first in range(0, len(steps), size))


def describe_covariates(series: Series, train: np.ndarray, renew: bool = False) -> tuple[CovariateInfo, ...]:
    """Each input's statistics over the series' nodes and the `train` steps (bool `[time]`).

    Those that a model has are kept, unless it is to `renew` them.
    """
    found = []
    for each in inputs_of(series):
        if (info := each.info) is None or renew:
            info = _renewed(info, _describe(each, series, np.flatnonzero(train)))
        found.append(_with_values(info, each, series))
    return tuple(found)


def _renewed(old: CovariateInfo | None, new: CovariateInfo) -> CovariateInfo:
    """New statistics for the same inputs: known categories keep their places, and others follow them."""
    if old is None:
        return new
    if old.categories is None:
        scale = new if new.std else old
        return replace(old, absent=new.absent, mean=scale.mean, std=scale.std, usual=scale.usual, bounds=scale.bounds)
    shares = dict(zip(new.categories or (), new.shares, strict=True))
    categories = tuple(dict.fromkeys((*old.categories, *shares)))[:MOST_CATEGORIES]
    return replace(old, absent=new.absent, categories=categories, shares=tuple(shares.get(x, 0.0) for x in categories))


def with_infos(series: Series, infos: tuple[CovariateInfo, ...]) -> Series:
    """The series with what the model knows about each covariate, and with warnings about what it could learn."""
    known = {info.name: info for info in infos}
    covariates = tuple(replace(each, info=known.get(each.name)) for each in series.covariates)
    warnings = [
        f"The covariate {info.name!r} never changes in the training rows, so weights trained on those ignore it."
        for info in infos
        if info.std == 0 or len(info.shares) == 1
    ]
    warnings += [
        f"The covariate {info.name!r} has over {MOST_CATEGORIES} categories, and only the commonest are told apart. "
        "If it holds numbers, write them without text."
        for info in infos
        if info.shares and sum(info.shares) < 1 - 1e-6
    ]
    warnings += [warning for each in covariates for warning in _about_wild(each, series)]
    return replace(series, covariates=covariates, warnings=(*series.warnings, *warnings))


def _about_wild(covariate: Covariate, series: Series) -> list[str]:
    """A warning that names the wildest value, in any row."""
    if (info := covariate.info) is None or not info.usual:
        return []
    count, first, furthest, wildest = 0, 0, 0.0, ""
    for values in value_blocks(covariate, series, np.arange(len(series))):
        distance = far_out(values, info)
        if distance.max() > furthest:
            step, node = np.unravel_index(distance.argmax(), distance.shape)
            when = "" if covariate.times is None else f" at {series.times[first + step]}"
            where = f" for the node {series.nodes[node]!r}" if info.per_node else ""
            furthest, wildest = distance.max(), f"{values[step, node]:g}{when}{where}"
        count, first = count + int(np.count_nonzero(distance)), first + len(values)
    others = f", as are {count - 1:,} more of its values" if count > 1 else ""
    warning = (
        f"The covariate {info.name!r} is {wildest}. That is far outside its usual range in training, "
        f"{info.usual[0]:.4g} to {info.usual[1]:.4g}{others}. Such values do not set its scale, and models read them "
        "cut back. Correct them or, if they are real, give the covariate on a log scale."
    )
    return [warning] if count else []


def _describe(covariate: Covariate, series: Series, steps: np.ndarray) -> CovariateInfo:
    labels, counts, cells = covariate.categories, np.zeros(1, np.int64), 0
    usual, bounds = (labels is None and ranges(value_blocks(covariate, series, steps))) or ((), ())
    tally, sums = np.zeros(len(labels or ())), np.zeros(3)
    for values in value_blocks(covariate, series, steps):
        known = values[~np.isnan(values)].astype(np.float64)
        counts, cells = counts + (~np.isnan(values)).sum(0), cells + values.size
        known = known[(usual[0] <= known) & (known <= usual[1])] if usual else known
        sums += len(known), known.sum(), np.square(known).sum()
        if labels is not None:
            tally += np.bincount(known.astype(np.int64), minlength=len(labels))
    if not (count := int(counts.sum())):
        own = (
            "" if covariate.times is None else f"; its own rows run from {covariate.times[0]} to {covariate.times[-1]}"
        )
        span = f" from {series.times[steps[0]]} to {series.times[steps[-1]]}" if len(steps) else ""
        raise UserError(
            f"the covariate {covariate.name!r} has no value for the training steps{span}{own}",
            f"give its values for those times, or leave it out with {flag('covariate_options.ignore', covariate.name)}",
        )
    per_node, (mean, square) = covariate.nodes is not None, (sums[1:] / sums[0]).tolist()
    absent = tuple(np.array(series.nodes)[counts == 0].tolist()) if per_node else ()
    gaps = count < cells or covariate.issued is not None  # what is known in the end may be lacking at an origin
    info = CovariateInfo(covariate.name, covariate.kind, per_node, covariate.frequency, gaps=gaps, absent=absent)
    info = replace(info, **{name: getattr(covariate, name) for name in _AS_READ})
    if labels is None:
        std = max(square - mean**2, 0) ** 0.5 if usual else 0.0
        info = replace(info, mean=mean, std=std, usual=usual, bounds=bounds)
    else:
        seen = sorted(np.flatnonzero(tally).tolist(), key=lambda code: (-tally[code], labels[code]))[:MOST_CATEGORIES]
        info = replace(info, categories=tuple(labels[i] for i in seen), shares=tuple((tally[seen] / count).tolist()))
    return info


def _with_values(info: CovariateInfo, covariate: Covariate, series: Series) -> CovariateInfo:
    """A static covariate is kept with the model, so that a forecast needs no file for it."""
    if covariate.kind != "static":
        return info
    (values,) = next(value_blocks(covariate, series, np.zeros(1, int)))
    if covariate.categories is not None:
        values = recode(values, covariate.categories, info.categories or ())
    values = np.resize(values, len(series.nodes))
    return replace(info, node_values=tuple(None if np.isnan(value) else value for value in values.tolist()))

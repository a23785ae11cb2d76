"""Make one covariate of its values from several files, or from several issues."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from datamodules.covariates.cells import recode
from datamodules.covariates.covariate import Covariate
from datamodules.covariates.times import step_size
from datamodules.errors import UserError
from datamodules.series import Series
from datamodules.time.clock import step_seconds


def merged(first: Covariate, second: Covariate, series: Series, remarks: list[str]) -> Covariate:
    """One covariate from two places, such as its history and its forecast. Where both have a value, the second's."""
    if issues := next((each for each in (first, second) if each.issued is not None), None):
        first, second = _as_observed(first, series), _as_observed(second, series)
    steps = {step_seconds(each) or each for each in (first.frequency, second.frequency) if each is not None}
    zoned = {tuple(getattr(x, "tz", None) is None for x in (each.times, each.issued)) for each in (first, second)}
    forms = {(each.categories is None, each.times is None) for each in (first, second)}
    if max(len(steps), len(zoned), len(forms)) > 1 or first.trajectories or second.trajectories:
        raise UserError(
            f"the covariate {first.name!r} is given twice, with other steps, time zones or kinds of value",
            "put its values in one file, or rename one of the two",
        )
    categories, values = first.categories, second.values
    if categories is not None and second.categories is not None:
        categories = tuple(dict.fromkeys((*categories, *second.categories)))
        values = recode(values, second.categories, categories)
    nodes = tuple(dict.fromkeys((*(first.nodes or ()), *(second.nodes or ())))) or None
    earlier, later = (_frame(each, first, nodes) for each in (first, replace(second, values=values)))
    table = later.combine_first(earlier).reindex(columns=nodes or [0])
    if differing := int(((table - earlier).abs() > 0).to_numpy().sum()):
        remarks.append(
            f"The covariate {first.name!r} is given twice, and {differing:,} values differ. Those of the last file "
            "of --data.covariates are used."
        )
    times = None if first.times is None else table.index.get_level_values(0)
    own = first.frequency or second.frequency, nodes, categories
    found = Covariate(first.name, first.kind, table.to_numpy(np.float32), times, *own)
    found = replace(found, schemas=first.schemas + second.schemas, codes=tuple({*first.codes, *second.codes}))
    found = replace(found, genuine=tuple(sorted({*first.genuine, *second.genuine})))
    if issues is None:
        return found
    issued = table.index.get_level_values(1)
    return replace(found, issued=issued, issue_column=issues.issue_column, issue_delay=issues.issue_delay)


def _frame(covariate: Covariate, like: Covariate, nodes: tuple[str, ...] | None) -> pd.DataFrame:
    levels = [
        own if getattr(other, "tz", None) is None else own.tz_convert(other.tz)  # type: ignore[union-attr]
        for own, other in ((covariate.times, like.times), (covariate.issued, like.issued))
        if own is not None
    ]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
    columns = covariate.nodes or nodes or (0,)
    return pd.DataFrame(np.broadcast_to(covariate.values, (len(covariate.values), len(columns))), index, list(columns))


def by_valid_time(covariate: Covariate) -> Covariate:
    """Its rows by valid time and then by issue. Where an issue has no value, the one before it still stands."""
    assert covariate.times is not None
    assert covariate.issued is not None
    valid, issue = (pd.factorize(each, sort=True)[0] for each in (covariate.times, covariate.issued))
    order = np.lexsort((issue, valid))
    values = pd.DataFrame(covariate.values[order]).groupby(valid[order]).ffill().to_numpy(np.float32)
    return replace(covariate, values=values, times=covariate.times[order], issued=covariate.issued[order])


def _as_observed(covariate: Covariate, series: Series) -> Covariate:
    """Rows without issue times, beside rows with them, are known at their own time; those of longer steps, after it."""
    if covariate.issued is not None or (times := covariate.times) is None:
        return covariate
    if step_size(covariate.frequency or series.frequency) <= step_size(series.frequency):
        return replace(covariate, issued=times)
    if not series.dated:
        return replace(covariate, issued=times + covariate.frequency)
    return replace(covariate, issued=times + to_offset(covariate.frequency) - pd.Timedelta(microseconds=1))

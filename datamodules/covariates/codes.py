"""Numbers such as -9999 that stand for no value of a covariate. They are found as in a series, and are remembered."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.covariates.covariate import Covariate, CovariateInfo
from datamodules.covariates.options import CovariateOptions, Wanted
from datamodules.readers.infer.codes import with_codes
from datamodules.readers.options import SeriesOptions
from datamodules.readers.source import Source, flag
from datamodules.schema import Schema
from datamodules.series import Series

Numbers = tuple[float, ...]


def find_codes(values: np.ndarray, options: SeriesOptions, info: CovariateInfo | None) -> tuple[Numbers, Numbers]:
    """The codes among values `[row, column]`, and the values that only look like codes."""
    if np.isnan(values).all() or np.isinf(values).any():
        return (), ()
    flags = SeriesOptions(outage_codes=options.outage_codes)
    series = Series(values[..., None], pd.RangeIndex(len(values)), 1.0, ("",) * values.shape[1])
    stored = None if info is None else Schema(codes={"value": info.codes}, genuine={"value": info.genuine})
    schema = with_codes(Schema(), Source("", flags), series, flags, stored)
    codes, genuine = schema.codes.get("value", ()), schema.genuine.get("value", ())
    # Among covariates, a lone -1 is an ordinary value, as in an indicator of -1, 0 and 1.
    return tuple(x for x in codes if abs(x) >= 999 or -100 < x <= -99), genuine


def without_codes(covariate: Covariate, options: CovariateOptions, wanted: Wanted, notes: list[str]) -> Covariate:
    """The covariate with NaN for its codes."""
    if covariate.categories is not None or wanted.is_categorical(covariate.name):
        return covariate
    flags = options.reading_options() if covariate.schemas else options
    codes, genuine = find_codes(covariate.values, flags, wanted.info(covariate.name))
    if (coded := np.isin(covariate.values, np.array(codes, covariate.values.dtype))).any():
        found = " and ".join(f"{code:g}" for code in np.unique(covariate.values[coded]))
        keep = flag("covariate_options.outage_codes" if covariate.schemas else "outage_codes", "false")
        notes.append(f"Took {found} in {covariate.name!r} as missing, like a code for an outage. If not, set {keep}.")
        covariate = replace(covariate, values=np.where(coded, np.nan, covariate.values))
    return replace(covariate, codes=codes, genuine=genuine)

"""Covariates that a `SeriesStore` keeps from one table to the next."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from datamodules.covariates.covariate import Covariate, CovariateInfo
from datamodules.readers.cells.zones import find_zone
from datamodules.time.trained_zone import NO_ZONE, zone_of


def since(covariate: Covariate, first: Any) -> Covariate:
    """Its rows from a time on, and those of the two times before, which a coarser step or a held value may need."""
    if (times := covariate.times) is None:
        return covariate
    if isinstance(times, pd.DatetimeIndex):  # a day spares us the zones
        early = np.asarray(times.tz_localize(None) < first.tz_localize(None) - pd.Timedelta(days=1))
    else:
        early = np.asarray(times < first)
    if len(before := times[early].unique()) <= 2:
        return covariate
    kept = np.asarray(times >= before.sort_values()[-2])
    issued = None if covariate.issued is None else covariate.issued[kept]
    return replace(covariate, values=covariate.values[kept], times=times[kept], issued=issued)


def same_values(ours: Covariate, theirs: Covariate) -> bool:
    """Whether two covariates have the same rows."""
    indexes = zip((ours.times, ours.issued), (theirs.times, theirs.issued), strict=True)
    return (
        (ours.name, ours.nodes, ours.categories) == (theirs.name, theirs.nodes, theirs.categories)
        and np.array_equal(ours.values, theirs.values, equal_nan=True)
        and all(a is b or (a is not None and b is not None and bool((a == b).all())) for a, b in indexes)
    )


def times_state(times: pd.Index | None) -> dict[str, Any] | None:
    """Times as a tensor, with the zone of dates."""
    if isinstance(times, pd.DatetimeIndex):
        return {"ticks": torch.tensor(times.as_unit("us").asi8), "zone": zone_of(times) if len(times) else NO_ZONE}
    return None if times is None else {"ticks": torch.tensor(times.to_numpy())}


def times_from_state(state: dict[str, Any] | None) -> Any:
    if state is None or "zone" not in state:
        return state and pd.Index(state["ticks"].numpy())
    times = pd.DatetimeIndex(state["ticks"].numpy().astype("datetime64[us]"))
    return times if state["zone"] == NO_ZONE else times.tz_localize("UTC").tz_convert(find_zone(state["zone"]))


def covariate_state(covariate: Covariate) -> dict[str, Any]:
    """A covariate as tensors and plain values."""
    times = {name: times_state(getattr(covariate, name)) for name in ("times", "issued")}
    info = covariate.info and dict(vars(covariate.info))
    return vars(covariate) | times | {"values": torch.tensor(covariate.values), "info": info, "schemas": ()}


def covariate_from_state(state: dict[str, Any]) -> Covariate:
    times = {name: times_from_state(state[name]) for name in ("times", "issued")}
    info = state["info"] and CovariateInfo(**state["info"])
    parts: dict[str, Any] = state | times | {"values": state["values"].numpy(), "info": info}
    return Covariate(**parts)

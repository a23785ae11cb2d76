"""Refuse finite values that a trained model cannot compute with in float32."""

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.info import DataInfo
from datamodules.readings import blocks, is_observed
from datamodules.series import Series

_DIGITS = 2.0**24  # in a float32 sum, a term so many times another leaves nothing of that one
_SQUARABLE = 1e18  # where training gives no scale. Its square is near the largest float32.


def require_computable_readings(series: Series, info: DataInfo, missing: float | None, title: str) -> None:
    """The limit follows the channel's largest node, so a small or closed node may rise as far as any other."""
    sizes = np.abs(info.node_mean.cpu().numpy()) + info.node_std.cpu().numpy()
    sizes = sizes if info.offset is None else sizes + np.abs(info.offset.cpu().numpy())
    related = series.nodes == info.nodes or not set(series.nodes).isdisjoint(info.nodes)
    limits = _limits(sizes.max(0) * related)
    for block in blocks(series.values):
        values = series.values[block]
        for step, node, channel in np.argwhere((np.abs(values) > limits) & is_observed(values, missing))[:1]:
            value, place = values[step, node, channel], _place(series.times[block], step, series.nodes, node)
            fix = f"correct it or leave it blank; if it stands for no reading, set --data.missing {value!s}"
            raise UserError(f"the reading {_too_large(value, limits[channel])}", fix, file=title, place=place)


def require_computable_covariates(series: Series) -> None:
    for each in series.covariates:
        if each.info is not None and each.categories is None:
            limit = _limits(np.array(abs(each.info.mean) + each.info.std))
            for row, node in np.argwhere(np.abs(each.values) > limit)[:1]:
                cause = f"the covariate {each.name!r} of {_too_large(each.values[row, node], float(limit))}"
                raise UserError(cause, "correct it, or leave it blank", place=_place(each.times, row, each.nodes, node))


def _limits(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, _DIGITS * np.maximum(sizes.astype(np.float64), 1), _SQUARABLE)


def _too_large(value: float, limit: float) -> str:
    return f"{value:g} is too large to compute with: beyond {limit:.2g}, float32 would lose the ordinary values"


def _place(times: pd.Index | None, row: int, nodes: tuple[str, ...] | None, node: int) -> str | None:
    parts = ([] if times is None else [f"time {times[row]}"]) + ([] if nodes is None else [f"node {nodes[node]!r}"])
    return ", ".join(parts) or None

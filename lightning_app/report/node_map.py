"""A map of the nodes' errors."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from datamodules.datamodule import Prepared
from datamodules.splits.base import SOURCE
from models.analysis.plotting import TRUTH, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_EDGES, _MOST_NAMED = 3, 20_000, 3
_MOST_DOTS = 20_000  # a larger graph shows a random sample of its nodes


def draw_map(errors: pd.DataFrame, data: Prepared) -> "Figure":
    """For the first targets, each node's MAE as the area of a dot, and its ratio to the naive one as the colour.

    Args:
        errors: The table of `callbacks.evaluation.node_errors.NodeErrors`.
        data: Its graph has coordinates.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    assert data.graph.coordinates is not None
    points = _flattened(data.graph.coordinates)
    place = pd.DataFrame(points, data.series.nodes, ["x", "y"]).dropna()
    if len(place) > _MOST_DOTS:
        place = place.sample(_MOST_DOTS, random_state=0)
        errors = errors[errors.node.isin(place.index)]
    errors = errors.join(place, on="node")
    domains = [name for name in errors.domain.unique() if name != SOURCE][:_MOST_PANELS] or [SOURCE]
    errors = errors[errors.domain.isin(domains)].dropna(subset="x").sort_values("mae", ascending=False)
    width, height = np.ptp(place.to_numpy(), axis=0)
    tall = float(np.clip(9 / len(domains) * (height or 1) / (width or 1), 2.2, 4.8))
    figure, axes = new_figure(1, len(domains), height=tall + 1.1)
    largest = float(np.clip(9000 / len(place), 20, 220))
    for panel, domain in zip(axes, domains, strict=True):
        rows = errors[errors.domain == domain]
        if data.graph.num_edges <= _MOST_EDGES:
            panel.add_collection(LineCollection(list(points[data.graph.edge_index.T]), color="#dee2e6", zorder=0))
        look = {"cmap": "RdBu_r", "norm": LogNorm(0.5, 2), "edgecolors": TRUTH, "linewidths": 0.4}
        area = largest * (0.1 + 0.9 * rows.mae / (errors.mae.max() or 1))
        dots = panel.scatter(rows.x, rows.y, area, rows.ratio.clip(0.5, 2), **look)
        named = rows[rows.loses_badly].sort_values("ratio", ascending=False)
        for _ in range(_MOST_NAMED):
            if named.empty:
                break
            row = named.iloc[0]
            named = named[(named.y - row.y).abs() > 0.06 * max(width, height)]  # its label would be written over
            panel.annotate(plain(row.node)[:30], (row.x, row.y), (5, 4), textcoords="offset points", fontsize=8)
        panel.set_title(plain(domain), fontsize=10)
        panel.set_aspect("equal", "datalim")
        panel.margins(0.08)
        panel.set_axis_off()
    label = f"MAE over that of the node's best naive forecast. Area shows the MAE, up to {errors.mae.max():,.4g}."
    bar = figure.colorbar(dots, ax=axes, location="bottom", shrink=0.6, aspect=40, extend="both", label=label)
    bar.set_ticks([0.5, 0.7, 1, 1.4, 2], labels=["0.5", "0.7", "1", "1.4", "2"])
    bar.minorticks_off()
    return figure


def _flattened(coordinates: np.ndarray) -> np.ndarray:
    """x and y, from y and x. Values that can be degrees are narrowed as the meridians are at their latitude."""
    y, x = coordinates.T
    degrees = np.nanmax(np.abs(y)) <= 90 and np.nanmax(np.abs(x)) <= 360
    return np.stack([x * np.cos(np.radians(np.nanmean(y))) if degrees else x, y], axis=1)

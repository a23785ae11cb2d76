"""The picture of whether a forecast's quantiles are true."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from callbacks.evaluation.coverage import QUARTERS, SHARED
from models.analysis.plotting import PALETTE, TRUTH, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 2000
_IDEAL: dict[str, Any] = {"color": TRUTH, "linestyle": "--", "linewidth": 0.8}


def draw_calibration(calibration: dict[str, dict[str, Any]], nodes: pd.DataFrame) -> "Figure":
    """A reliability diagram, and the outermost interval's coverage by step, node and time of day."""
    first = next(iter(calibration.values()))
    by_time = "by_time_of_day" in first
    figure, axes = new_figure(2, 2, height=2.7) if by_time else new_figure(1, 3)
    reliability, by_step, by_node = axes[:3]
    for name, found in list(calibration.items())[: len(PALETTE)]:
        reliability.plot(found["levels"], found["share_below"], ".-", label=plain(name))
        steps = np.array(found["by_step"], float)
        by_step.plot(np.arange(len(steps)) + 1, steps, ".-" if len(steps) < 30 else "-")
        ordered = np.sort(nodes[SHARED][nodes.domain == name])
        at = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_POINTS)).round().astype(int)
        by_node.plot(at + 1, ordered[at], ".-" if len(at) < 30 else "-")
        if by_time:
            axes[3].plot([found["by_time_of_day"].get(quarter, np.nan) for quarter in QUARTERS], ".-")
    reliability.plot([0, 1], [0, 1], label="ideal", **_IDEAL)
    reliability.set(xlabel="level of the quantile", ylabel="share of values below it", xlim=(0, 1), ylim=(0, 1))
    labels = "steps ahead", "nodes, from least to most covered", "hour of the target's time"
    for panel, label in zip(axes[1:], labels, strict=False):
        panel.axhline(first["nominal"], **_IDEAL)
        panel.set(xlabel=label, ylabel=f"share in the {100 * first['nominal']:.4g}% interval")
        panel.set_ylim(min(panel.get_ylim()[0], max(first["nominal"] - 0.2, 0)), 1.01)
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if by_time:
        axes[3].set_xticks(range(len(QUARTERS)), QUARTERS)
    figure.legend(*reliability.get_legend_handles_labels(), loc="outside upper right", ncols=7, frameon=False)
    return figure

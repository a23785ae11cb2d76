"""Average ranks and the critical difference (Demsar, 2006), and the pictures of skill."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import studentized_range

from models.analysis.plotting import FORECAST, PALETTE, TRUTH, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def critical_difference(methods: int, datasets: int) -> float:
    """The gap in average rank beyond which Nemenyi's test tells two methods apart at the 5% level."""
    return float(studentized_range.ppf(0.95, methods, np.inf) * np.sqrt(methods * (methods + 1) / (12 * datasets)))


def ranks_by_dataset(means: pd.DataFrame, datasets: pd.Series) -> pd.DataFrame:
    """Each method's rank in each dataset, from its mean rank over that dataset's columns.

    The test needs independent cases. The periods, horizons and metrics of one dataset share their runs or readings.
    """
    return means.rank().T.groupby(datasets, sort=False).mean().T.rank()


def draw_ranks(by_dataset: pd.DataFrame, seeded: bool) -> "Figure":
    """Methods along an axis of average rank. A bar joins each group that the test cannot tell apart.

    The test is made over several datasets, and only if every trained method is `seeded` more than once.
    """
    ranks, datasets = by_dataset.mean(axis=1).sort_values(), by_dataset.shape[1]
    count, gap, tested = len(ranks), critical_difference(*by_dataset.shape), seeded and datasets > 1
    reach = np.searchsorted(ranks, ranks + gap, side="right") - 1
    groups = [(i, j) for i, j in enumerate(reach) if tested and j > i and (i == 0 or j > reach[i - 1])]
    top, half = 0.4 * len(groups) + 0.8, (count + 1) // 2
    figure, (panel,) = new_figure(height=1.1 + 0.27 * (top + half))
    for i, (name, rank) in enumerate(ranks.items()):
        edge, depth = (0.7, top + i) if i < half else (count + 0.3, top + count - 1 - i)
        panel.plot([rank, rank, edge], [0, depth, depth], color=TRUTH, linewidth=0.8, clip_on=False)
        panel.text(edge, depth, f" {plain(name)} {rank:.2f} ", va="center", ha="right" if i < half else "left")
    for row, (first, last) in enumerate(groups):
        ends = [ranks.iloc[first] - 0.04, ranks.iloc[last] + 0.04]
        panel.plot(ends, [0.4 * (row + 1)] * 2, color=FORECAST, linewidth=3)
    panel.set(xlim=(0.7, count + 0.3), ylim=(top + half - 0.5, 0), xticks=range(1, count + 1), yticks=[])
    test = f"critical difference {gap:.2f}" if tested else "no test" + " with one seed" * (not seeded)
    panel.set_title(f"average rank over {datasets} dataset{'s' * (datasets > 1)}; {test}", fontsize=10)
    panel.xaxis.tick_top()
    panel.spines[["left", "bottom"]].set_visible(False)
    panel.spines["top"].set_visible(True)
    return figure


def draw_skill(rows: pd.DataFrame) -> "Figure":
    """Each run's skill against the best naive baseline. Of methods and columns, the fewer get the colours."""
    runs = rows[~rows.is_naive & (rows.method == rows.owner)]
    by_line, by_colour = sorted((runs.method, runs.column), key=lambda names: -names.nunique())
    lines, colours = list(dict.fromkeys(by_line)), list(dict.fromkeys(by_colour))
    figure, (panel,) = new_figure(height=1.4 + 0.32 * len(lines))
    for i, name in enumerate(colours):
        chosen = by_colour == name
        height = by_line[chosen].map(lines.index) + 0.5 * ((i + 0.5) / len(colours) - 0.5)
        marker = "os^D"[i // len(PALETTE) % 4]
        panel.plot(100 * runs.skill[chosen].clip(lower=-1), height, marker, alpha=0.8, label=plain(name))
    panel.axvline(0, color=TRUTH, linewidth=1)
    panel.set_yticks(range(len(lines)), map(plain, lines))
    panel.set(ylim=(len(lines) - 0.5, -0.5), xlabel="error saved against the best naive baseline, in % (cut at -100)")
    panel.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper right", ncols=min(4, len(colours)), frameon=False)
    return figure


def draw_before_and_during(ratios: pd.DataFrame) -> "Figure":
    """Each method's ratio in the first domain against that in the second."""
    from matplotlib.ticker import MaxNLocator

    figure, (panel,) = new_figure(height=4.6)
    for index, (name, (first, second)) in enumerate(ratios.iterrows()):
        panel.plot(first, second, "os^D"[index // len(PALETTE) % 4], markersize=8, label=plain(name))
    for line in (panel.axhline, panel.axvline):
        line(1, color=TRUTH, linewidth=0.8)
    across, up = (f"error in {plain(name)}, as a ratio to the best naive" for name in ratios)
    panel.set(xlabel=across, ylabel=up, xscale="log", yscale="log")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))  # a log scale's own ticks skip from 1 to 2
        axis.set_major_formatter("{x:g}")
    panel.minorticks_off()
    figure.legend(loc="outside right upper", frameon=False)
    return figure

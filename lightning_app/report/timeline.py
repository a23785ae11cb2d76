"""The picture of a shift over time: the readings, the errors, and the monitor's alarms."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from callbacks.evaluation.findings import Findings
from callbacks.evaluation.plots import label_dates, local_times
from callbacks.evaluation.scoreboard import MODEL, WINDOW_TABLE
from datamodules.datamodule import Prepared
from datamodules.splits.base import SOURCE
from datamodules.time.clock import DAY, extend
from lightning_app.report.score_table import FROZEN, frozen_name
from models.analysis.plotting import FORECAST, PALETTE, TRUTH, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 150  # a line is smoothed until about so many of its values are independent
_MOST_NODES, _MOST_NAMED = 1000, 6
_NAIVE, _BANDS = PALETTE[1], ("#2f9e44", "#e8a600", "#9c36b5", "#15aabf", "#e64980", "#868e96")


def errors_over_time(findings: Findings, horizon: int) -> pd.DataFrame:
    """Each window's summed errors, by its middle target step, with the best naive baseline of its domain.

    A domain that shares windows with a smaller one is left out, as `overall` is beside its parts.
    """
    parts: list[pd.DataFrame] = []
    domains = list(findings.records[WINDOW_TABLE].groupby("domain", sort=False))[::-1]  # the source last
    for domain, rows in sorted(domains, key=lambda each: len(each[1])):
        if not any(rows.origin.isin(part.origin).any() for part in parts):
            best = findings.metrics["against_best_naive"][domain]["baseline"]
            kept = rows[[name for name in ("domain", "origin", "count", MODEL, FROZEN) if name in rows]]
            parts.append(kept.assign(naive=rows[best], baseline=best))
    table = pd.concat(parts).sort_values("origin")
    return table.set_index(table.origin.to_numpy() + (horizon + 1) // 2)


def draw_timeline(findings: Findings, data: Prepared) -> "Figure":
    """The network's mean reading, the errors of the model and the best naive forecast, and any alarms."""
    errors, name = errors_over_time(findings, data.info.horizon), findings.metrics["model"]
    times, steps = local_times(data.series.times), np.arange(errors.index[0], errors.index[-1] + 1)
    span = _smoothing(len(steps), data.info.step_seconds)
    watched = "monitor" in findings.metrics
    figure, axes = new_figure(2 + watched, height=5.6 / 3, sharex=True, height_ratios=[2, 4, 1.3][: 2 + watched])

    nodes = slice(None, None, 1 + len(data.series.nodes) // _MOST_NODES)
    level = pd.Series(data.series.values[steps[0] : steps[-1] + 1, nodes, 0].mean(1))
    level = level if data.series.offset is None else level.astype(float) + data.series.offset[nodes, 0].mean()
    axes[0].plot(times[steps], level.rolling(span, 1, center=True).mean(), color=TRUTH, linewidth=1)
    axes[0].set_ylabel(f"mean {plain(data.series.channels[0])}")

    lines = {"naive": ("best naive forecast", _NAIVE, "-"), FROZEN: (frozen_name(name), FORECAST, ":")}
    lines[MODEL] = (name, FORECAST, "-")
    spacing = int(np.median(np.diff(errors.index))) if len(errors) > 1 else 1
    gaps = np.diff(errors.index, prepend=errors.index[0])
    for number, stretch in errors.groupby((gaps > data.info.horizon + 2 * spacing).cumsum()):
        sums = stretch.select_dtypes("number").rolling(max(1, round(span / spacing)), 1, center=True).sum()
        for column in (column for column in lines if column in sums):
            label, colour, style = lines[column]
            look = {"color": colour, "linestyle": style, "linewidth": 1.3, "marker": "." * (len(stretch) < 10)}
            axes[1].plot(times[stretch.index], sums[column] / sums["count"], label=None if number else label, **look)
    axes[1].set_ylabel("MAE" + (f", mean of {span:,} steps" if span > 1 else ""))
    axes[1].set_ylim(0, 1.1 * axes[1].get_ylim()[1])  # room for the legend
    axes[1].legend(loc="upper left", ncols=3, frameon=False, fontsize=9, reverse=True)

    if watched:
        share = alarm_share(findings.tables.get("shift_alarms"), data, steps)
        axes[2].fill_between(times[steps], 100 * share, color=PALETTE[4], linewidth=0.5, step="mid", zorder=2)
        axes[2].set(ylabel="% of nodes\nwith an alarm", ylim=(0, max(10.0, 105 * share.max())))
    _shade_targets(figure, axes, errors, data, steps)
    label_dates(axes[-1], times)
    axes[-1].margins(x=0)
    figure.align_ylabels()
    return figure


def alarm_share(alarms: pd.DataFrame | None, data: Prepared, steps: np.ndarray) -> np.ndarray:
    """At each of some consecutive steps, the share of the nodes that an alarm of the monitor covers."""
    if alarms is None:
        return np.zeros(len(steps))
    times = extend(data.series.times, data.series.frequency, data.info.horizon)  # as the monitor spells them
    position = {time: step for step, time in enumerate(times.map(str))}
    first, last = (alarms[end].map(position).to_numpy(int) - steps[0] for end in ("start", "end"))
    # With the nodes' times laid end to end, each alarm adds the steps that the node's earlier ones do not reach.
    width, start = len(steps) + 1, pd.factorize(alarms.node)[0] * (len(steps) + 1)
    first, after = (start + step.clip(0, len(steps)) for step in (first, last + 1))
    order = np.argsort(first)
    reach = np.maximum.accumulate(after[order])
    begin = np.maximum(first[order], np.append(0, reach[:-1]))
    change = np.bincount(begin % width, minlength=width) - np.bincount(reach % width, minlength=width)
    return change.cumsum()[:-1] / len(data.series.nodes)


def _smoothing(steps: int, seconds: float | None) -> int:
    """How many steps to average: whole days or weeks where that is near, so that no cycle shows."""
    span = max(1, round(steps / _POINTS))
    for cycle in (round(length / seconds) for length in (7 * DAY, DAY)) if seconds else ():
        if cycle > 1 and 2 * span >= cycle:
            return cycle * max(1, round(span / cycle))
    return span


def _shade_targets(figure: Any, axes: Any, errors: pd.DataFrame, data: Prepared, steps: np.ndarray) -> None:
    from matplotlib.patches import Patch

    times, legend = local_times(data.series.times), []
    best = errors.groupby("domain", sort=False).baseline.first()
    if SOURCE in best:
        legend.append(Patch(facecolor="white", edgecolor="#adb5bd", label=f"{SOURCE}: {best[SOURCE]}"))
    for index, (domain, baseline) in enumerate(best.drop(SOURCE, errors="ignore").items()):
        look: dict[str, Any] = {"color": _BANDS[index % len(_BANDS)], "alpha": 0.13, "linewidth": 0}
        inside = data.plan.partition.targets[domain].steps[steps]
        inside[1:] |= inside[:-1].copy()  # a step lasts until the next one
        for panel in axes:
            panel.fill_between(times[steps], 0, 1, where=inside, transform=panel.get_xaxis_transform(), **look)
        legend.append(Patch(label=f"{plain(domain)}: {baseline}", **look))
    labels = [patch.get_label() for patch in legend[: _MOST_NAMED + 1]]
    title = "Domains, each with its best naive forecast"
    options = {"ncols": 4, "frameon": False, "fontsize": 9, "title_fontsize": 9, "columnspacing": 1.2}
    figure.legend(legend[: len(labels)], labels, loc="outside upper center", title=title, **options)

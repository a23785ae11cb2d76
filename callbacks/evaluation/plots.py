"""Pictures of forecasts against the truth."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from callbacks.evaluation.findings import Findings, Reporter, data_of
from datamodules.batch import Batch
from models.analysis.plotting import FORECAST, TRUTH, new_figure, plain
from models.core.forecast import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WINDOWS, _FEWEST_WINDOWS, _MOST_DOMAINS = 600, 12, 8


@dataclass(eq=False)
class _Trace:
    """A few nodes of one domain: its first window whole, and the last step of its first windows."""

    first: Batch
    first_forecast: Tensor
    nodes: list[int]
    origins: list[int] = field(default_factory=list)
    last_steps: list[Tensor] = field(default_factory=list)


class ForecastPlots(Reporter):
    """For each domain, the forecast and the truth at a very variable node and at a typical one."""

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        prepared = data_of(trainer).prepared
        self.channels, self.run_start = prepared.series.channels, prepared.series.run_start
        self.shown = [name for name, domain in prepared.plan.partition.domains.items() if not domain.detail]
        self.traces: dict[str, _Trace] = {}

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        for name in self.shown[:_MOST_DOMAINS]:
            if name not in batch.domains or not (member := batch.domains[name]).any():
                continue
            forecast = batch.plus_offset(bands(outputs))
            if name not in self.traces:
                first, nodes = int(member.nonzero()[0]), telling_nodes(batch.history[member])
                self.traces[name] = _Trace(_cut(batch, first, nodes), forecast[first, :, nodes].cpu(), nodes)
            trace = self.traces[name]
            if len(trace.origins) < _MOST_WINDOWS:
                whole = (batch.plus_offset(batch.truth()[0]), batch.truth()[1], forecast)
                target, mask, forecast = (each[:, -1, trace.nodes, 0].cpu() for each in whole)
                trace.origins += batch.origin[member].tolist()
                lines = torch.cat([target.where(mask, torch.nan)[..., None], forecast], dim=-1)
                trace.last_steps.append(lines[member.cpu()])

    def findings(self) -> Findings:
        return Findings(figures={f"Forecast and truth: {name}": self._draw(each) for name, each in self.traces.items()})

    def _draw(self, trace: _Trace) -> "Figure":
        origins = np.array(trace.origins[:_MOST_WINDOWS])
        origins = origins[self.run_start[origins] == self.run_start[origins[0]]]
        if len(origins) < _FEWEST_WINDOWS:
            return draw_window(trace.first, trace.first_forecast, list(range(len(trace.nodes))), self.channels)
        horizon, lines = trace.first.query_times.shape[1], torch.cat(trace.last_steps)[: len(origins)].numpy()
        gaps = np.flatnonzero(np.diff(origins) > np.diff(origins).min()) + 1  # no line is drawn across a gap
        times = local_times(trace.first.times)[np.insert(origins, gaps, origins[gaps]) + horizon]
        lines = np.insert(lines, gaps, np.nan, axis=0)
        figure, axes = new_figure(len(trace.nodes), height=2.2, sharex=True)
        for panel, node, values in zip(axes, trace.first.nodes, lines.swapaxes(0, 1), strict=True):
            panel.plot(times, values[:, 0], color=TRUTH, linewidth=1, label="truth")
            _draw_forecast(panel, times, values[:, 1:], f"forecast, {horizon} step{'s' * (horizon > 1)} ahead")
            label_panel(panel, node, self.channels[0], times)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
        return figure


def _cut(batch: Batch, window: int, nodes: list[int]) -> Batch:
    """The readings of some nodes in one window, on the CPU. It keeps none of the batch's large tensors alive."""
    readings = {
        name: getattr(batch, name)[:, :, nodes] for name in ("history", "history_mask", "target", "target_mask")
    }
    names = tuple(batch.nodes[node] for node in nodes)
    offset = None if batch.offset is None else batch.offset[nodes]
    few = replace(batch, **readings, nodes=names, offset=offset, extras={}, covariates={}, lagged={})
    return few.select(slice(window, window + 1)).to(torch.device("cpu"))


def bands(forecast: Forecast) -> Tensor:
    """The point forecast along a last axis, followed by the lowest and highest quantiles if there are any."""
    if forecast.quantiles is None:
        return forecast.point[..., None]
    return torch.stack([forecast.point, forecast.quantiles[..., 0], forecast.quantiles[..., -1]], dim=-1)


def telling_nodes(history: Tensor, count: int = 2) -> list[int]:
    """Nodes from the most variable in a batch's history down to the median one."""
    order = history[..., 0].flatten(0, 1).std(0, correction=0).argsort(descending=True, stable=True)
    return order[np.unique(np.linspace(0, len(order) // 2, count).astype(int))].tolist()


def draw_window(window: Batch, forecast: Tensor, nodes: list[int], channels: tuple[str, ...]) -> "Figure":
    """One window's history, its forecast `bands` and any truth, for up to three channels."""
    times, origin = local_times(window.times), int(window.origin[0])
    step = times[origin + 1] - times[origin]
    past, future = (times[origin] + step * pd.Index(x[0].numpy()) for x in (window.history_times, window.query_times))
    if isinstance(times, pd.DatetimeIndex) and (window.query_times % 1 == 0).all():  # a timetable's steps are uneven
        future = times[origin + window.query_times[0].long().numpy()]
        past = times[origin + 1 - len(past) : origin + 1] if (window.history_times.diff() == 1).all() else past
    channels = channels[:3]
    figure, axes = new_figure(len(nodes), len(channels), height=2.2, sharex=True)
    history = window.plus_offset(window.history).where(window.history_mask, torch.nan)[0]
    target, mask = window.plus_offset(window.truth()[0]), window.truth()[1]
    for panel, (node, channel) in zip(axes, [(n, c) for n in nodes for c in range(len(channels))], strict=True):
        panel.plot(past, history[:, node, channel], ".-", color=TRUTH, linewidth=1, markersize=3, label="readings")
        if mask.any():
            truth = target.where(mask, torch.nan)[0, :, node, channel]
            panel.plot(future, truth, ".:", color=TRUTH, markersize=3, label="truth")
        _draw_forecast(panel, future, forecast[:, node, channel].numpy(), "forecast", marker=".")
        label_panel(panel, window.nodes[node], channels[channel], past)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure


def local_times(times: pd.Index) -> pd.Index:
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times


def _draw_forecast(panel: Any, times: pd.Index, values: np.ndarray, label: str, marker: str = "") -> None:
    panel.plot(times, values[:, 0], color=FORECAST, linewidth=1, marker=marker, label=label)
    if values.shape[1] == 3 and len(times) == 1:
        panel.vlines(times, values[:, 1], values[:, 2], color=FORECAST, alpha=0.3, linewidth=6, label="interval")
    elif values.shape[1] == 3:
        panel.fill_between(times, values[:, 1], values[:, 2], color=FORECAST, alpha=0.2, linewidth=0, label="interval")


def label_panel(panel: Any, node: str, channel: str, times: pd.Index) -> None:
    panel.set_title(f"node {plain(node)}", loc="left", fontsize=10)
    panel.set_ylabel(plain(channel))
    label_dates(panel, times)


def label_dates(panel: Any, times: pd.Index) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if isinstance(times, pd.DatetimeIndex):
        panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))

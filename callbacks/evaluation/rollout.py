"""Whole trajectories, forecast block by block: Algorithm 1 of the DeepGraphONet paper, and a free-running form."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from callbacks.evaluation.findings import Findings, Reporter, data_of
from callbacks.evaluation.plots import label_panel, local_times
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.splits.base import Domain
from datamodules.windows.gather import Windows
from models.analysis.plotting import FORECAST, PALETTE, TRUTH, new_figure
from models.baselines.naive import LinearExtrapolation, Persistence
from models.forecaster import Forecaster

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OBSERVED, _FREE = "observed", "free_running"
_MOST_DOMAINS, _PLOTTED_NODES = 4, 4


@dataclass(frozen=True, eq=False)
class _Walk:
    """A domain's trajectories, each from its first origin to its last step."""

    windows: Windows
    first: np.ndarray
    last: np.ndarray

    def forecast(self, model: Forecaster, runs: slice, free: bool) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
        """For each block, the trajectories that reach it, their forecasts, and the truth with NaN where it has none."""
        windows, first, last = self.windows, self.first[runs], self.last[runs]
        for done in range(0, (last - first).max(), windows.horizon):
            live = np.flatnonzero(first + done < last)
            batch = windows.batch(first[live] + done).to(model.device)
            target, mask = batch.truth()
            remaining = torch.tensor(last[live] - first[live] - done, device=model.device)
            truth = target.where(mask & (batch.query_times <= remaining[:, None])[..., None, None], torch.nan)
            if done == 0:
                memory, known = batch.history, batch.history_mask
            if free:
                batch = replace(batch, history=memory[live], history_mask=known[live])
            forecast = model.forecast(batch).point
            if free:
                memory[live] = torch.cat([batch.history, forecast], dim=1)[:, -windows.history :]
                known[live] = torch.cat([batch.history_mask, torch.ones_like(mask)], dim=1)[:, -windows.history :]
            yield live, forecast, truth


class Rollout(Reporter):
    """Forecasts whole trajectories, one horizon after another, and scores and draws them.

    In the "observed" form each block starts from the true readings; in the "free_running" form, from the forecasts
    before it. Where the series is unbroken, each stretch of a domain counts as a trajectory.

    Args:
        free_running: Also run the free-running form.
        steps: Cut longer trajectories into pieces of this many forecast steps.
    """

    def __init__(self, free_running: bool = True, steps: int | None = None) -> None:
        if steps is not None and steps < 1:
            raise UserError(f"a rollout of {steps} steps is empty", "give --trainer.callbacks.steps at least 1")
        self.free_running, self.steps = free_running, steps
        self._found = Findings()

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        data, name, found = data_of(trainer), type(pl_module).__name__, Findings(metrics={"rollout": {}})
        reads_more = pl_module.extras() or any(each.kind == "past" for each in pl_module.info.covariates)
        forms = [_OBSERVED, _FREE] if self.free_running and not reads_more else [_OBSERVED]
        if self.free_running and _FREE not in forms:
            found.notes.append(f"{name} reads more than a window's history, so it has no free-running rollout.")
        models = {name: pl_module}
        for kind in (Persistence, LinearExtrapolation):
            baseline = kind().learn_statistics(data.prepared.info, data.train_windows())
            models.setdefault(kind.__name__, baseline.to(pl_module.device))

        rows = []
        for domain, members in data.prepared.plan.partition.domains.items():
            if members.detail:
                continue
            walk, scores = self._walk(data, domain, members), {}
            size = data.batch_size_for(walk.windows)
            for form in forms:
                try:
                    sums = {key: _sums(walk, model, form, size) for key, model in models.items()}
                except UserError:  # the forecast is no longer finite
                    if form == _OBSERVED:
                        raise
                    found.warnings.append(f"The free-running rollout on {domain} diverges, and has no score.")
                    continue
                scores[form] = {key: _scores(each) for key, each in sums.items()}
                rows += [{"domain": domain, "form": form, "forecaster": key, **s} for key, s in scores[form].items()]
            found.metrics["rollout"][domain] = scores
            found.notes.append(_summary(domain, name, scores))
            if len(found.figures) < _MOST_DOMAINS:
                found.figures[f"Whole trajectory: {domain}"] = _draw(walk, pl_module, list(scores))
        found.tables["rollout"] = pd.DataFrame(rows)
        self._found = found

    def findings(self) -> Findings:
        return self._found

    def _walk(self, data: NetworkDataModule, name: str, domain: Domain) -> _Walk:
        run_start, steps = data.prepared.series.run_start, np.flatnonzero(domain.steps)
        steps = steps[steps - run_start[steps] >= data.history]
        starts = np.flatnonzero(np.diff(steps, prepend=-2) > 1)
        pieces = [
            (stretch[first] - 1, stretch[first : first + (self.steps or len(stretch))][-1])
            for stretch in np.split(steps, starts[1:])
            for first in range(0, len(stretch), self.steps or len(stretch))
        ]
        return _Walk(data.domain_windows(name), *np.array(pieces).T)


def _sums(walk: _Walk, model: Forecaster, form: str, batch_size: int) -> Tensor:
    """For each trajectory: the count, and the sums of absolute errors, squared errors and absolute values."""
    sums = torch.zeros(len(walk.first), 4, dtype=torch.float64)
    for first in range(0, len(sums), batch_size):
        for live, forecast, truth in walk.forecast(model, slice(first, first + batch_size), form == _FREE):
            truth = truth.cpu().double()
            error = (forecast.cpu() - truth).abs()
            sums[first + live] += torch.stack([truth.isfinite(), error, error**2, truth.abs()]).flatten(2).nansum(2).T
    return sums


def _scores(sums: Tensor) -> dict[str, float | None]:
    count, absolute, squared, size = sums.sum(0)
    each = 100 * (sums[:, 1] / sums[:, 3])[sums[:, 3] > 0]
    ratios = {"mae": absolute / count, "rmse": (squared / count).sqrt(), "l1_relative": 100 * absolute / size}
    ratios |= {"l1_relative_mean": each.mean(), "l1_relative_std": (each - each.mean()).square().mean().sqrt()}
    finite = {name: float(value) if value.isfinite() else None for name, value in ratios.items()}
    return {"trajectories": len(sums), "count": int(count), **finite}


def _summary(domain: str, name: str, scores: dict[str, Any]) -> str:
    parts = [
        f"{own:.3g}% {form.replace('_', '-')} (Persistence {each['Persistence']['l1_relative']:.3g}%)"
        for form, each in scores.items()
        if (own := each[name]["l1_relative"]) is not None
    ]
    return f"L1 relative error over whole trajectories of {domain}: {', '.join(parts) or 'undefined'}."


def _draw(walk: _Walk, model: Forecaster, forms: list[str]) -> "Figure":
    """The first trajectory, at nodes from the most variable to the least. Every rank must call it."""
    windows, first, last = walk.windows, walk.first[0], walk.last[0]
    steps = np.arange(first + 1 - windows.history, last + 1)
    truth, times = windows.at(steps)[..., 0], local_times(windows.times[steps])
    order = (truth - truth.nanmean(0)).abs().nanmean(0).nan_to_num().argsort(descending=True, stable=True)
    nodes = order[np.unique(np.linspace(0, len(order) - 1, _PLOTTED_NODES).astype(int))].tolist()
    figure, axes = new_figure(len(nodes), height=1.7, sharex=True)
    for panel, node in zip(axes, nodes, strict=True):
        panel.axvspan(times[0], times[windows.history - 1], color=TRUTH, alpha=0.08, linewidth=0, label="first history")
        panel.plot(times, truth[:, node], color=TRUTH, linewidth=1.5, label="truth")
        label_panel(panel, windows.nodes[node], windows.channels[0], times)
    for form, colour in zip(forms, (FORECAST, PALETTE[1]), strict=False):
        blocks = [forecast[0, :, nodes, 0].cpu() for _, forecast, _ in walk.forecast(model, slice(1), form == _FREE)]
        label = f"{'from readings' if form == _OBSERVED else 'free-running'}, {windows.horizon} steps at a time"
        for panel, line in zip(axes, torch.cat(blocks)[: last - first].T, strict=True):
            panel.plot(times[windows.history :], line, "--", color=colour, linewidth=1, label=label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure

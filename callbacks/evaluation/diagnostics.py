"""Why a model fails: where its errors lie, how the targets differ from the source, and whether it is biased."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from callbacks.evaluation.findings import Findings, Reporter, data_of
from datamodules.batch import Batch
from datamodules.splits.base import SOURCE
from datamodules.time.clock import DAY_OF_WEEK, TIME_OF_DAY, TIME_OF_YEAR
from models.analysis.plotting import FORECAST, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE, _MOST_DOMAINS, _MOST_POINTS = 100_000, 6, 5000
# The calendar feature that errors are grouped by, with its factor and slots, for steps up to so many seconds.
_CYCLES = (
    (86_399, "hour of the day", TIME_OF_DAY, 24, 24),
    (86_400, "day of the week (Monday 0)", DAY_OF_WEEK, 1, 7),
    (np.inf, "month (January 0)", TIME_OF_YEAR, 12, 12),
)


@dataclass(eq=False)
class _Errors:
    """One domain's sums of absolute errors over counts, `[2, ...]`, and a sample of values of its first channel."""

    nodes: tuple[str, ...]
    stride: int
    sums: dict[str, Tensor] = field(default_factory=dict)
    sample: list[Tensor] = field(default_factory=list)
    seen: int = 0

    def mae(self, by: str) -> np.ndarray:
        return (self.sums[by][0] / self.sums[by][1]).numpy()


class Diagnostics(Reporter):
    """Errors by time, step and node; the domains' distributions; and the symmetry of the residuals."""

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        prepared, seconds = data_of(trainer).prepared, pl_module.info.step_seconds
        self.channel, self.origins = prepared.series.channels[0], prepared.plan.domains
        self.shown = [name for name, domain in prepared.plan.partition.domains.items() if not domain.detail]
        self.cycle = next(cycle[1:] for cycle in _CYCLES if seconds <= cycle[0]) if seconds else None
        self.domains: dict[str, _Errors] = {}

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        target, mask = batch.truth()
        residual = target - outputs.point
        for name in self.shown[:_MOST_DOMAINS]:
            if not trainer.is_global_zero or name not in batch.domains or not (member := batch.domains[name]).any():
                continue
            stride = 1 + len(self.origins[name]) * target[0, ..., 0].numel() // _SAMPLE
            errors = self.domains.setdefault(name, _Errors(batch.nodes, stride))
            kept = mask[member]
            both = torch.stack([residual[member].abs() * kept, kept]).sum(-1)  # [2, window, step, node]
            sums = {"step": both.sum((1, 3)), "node": both.sum((1, 2))}
            if self.cycle is not None:
                _, feature, factor, slots = self.cycle
                slot = (batch.query_calendar[member][..., feature] * factor + 1e-3).long().flatten() % slots
                sums["time"] = both.new_zeros(2, slots).index_add_(1, slot, both.sum(3).flatten(1))
            errors.sums = {by: total.cpu().double() + errors.sums.get(by, 0) for by, total in sums.items()}
            counted = (mask[..., 0] & member[:, None, None]).flatten().nonzero()[:, 0]
            position = errors.seen + torch.arange(len(counted), device=counted.device)
            chosen = counted[position * 7919 % 104_729 % stride == 0]  # scrambled, to favour no node
            values = [each[..., 0].flatten()[chosen] for each in (target, target - batch.history[:, -1:], residual)]
            errors.sample.append(torch.stack(values, -1).cpu())
            errors.seen += len(counted)

    def findings(self) -> Findings:
        samples = {name: torch.cat(errors.sample).numpy() for name, errors in self.domains.items()}
        samples = {name: sample for name, sample in samples.items() if len(sample)}
        nodes = pd.concat(
            pd.DataFrame({"domain": name, "node": pd.Index(errors.nodes), "mae": errors.mae("node")})
            for name, errors in self.domains.items()
        )
        nodes = nodes.dropna().sort_values("mae", ascending=False, kind="stable").astype({"mae": "float32"})
        findings = Findings(tables={"errors_by_node": nodes}, figures={"Where the errors lie": self._draw_errors()})
        if SOURCE in samples:
            findings.metrics["symmetry"] = {name: symmetry(sample[:, 2]) for name, sample in samples.items()}
            findings.figures["Source against targets, and the residuals' symmetry"] = self._draw_samples(samples)
        return findings

    def _draw_errors(self) -> "Figure":
        labels = {"time": self.cycle[0]} if self.cycle else {}
        labels |= {"step": "steps ahead"} if any(len(each.mae("step")) > 1 for each in self.domains.values()) else {}
        labels["node"] = "nodes, from worst to best"
        figure, axes = new_figure(1, len(labels))
        for panel, (by, label) in zip(axes, labels.items(), strict=True):
            for name, errors in self.domains.items():
                mae = -np.sort(-errors.mae(by)) if by == "node" else errors.mae(by)
                at = np.linspace(0, len(mae) - 1, min(len(mae), _MOST_POINTS)).round().astype(int)
                panel.plot(at + (by != "time"), mae[at], ".-" if len(mae) < 30 else "-", label=plain(name))
            panel.set(xlabel=label, ylim=(0, None))
            panel.xaxis.get_major_locator().set_params(integer=True)
        axes[0].set_ylabel("MAE")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=6, frameon=False)
        return figure

    def _draw_samples(self, samples: dict[str, np.ndarray]) -> "Figure":
        figure, axes = new_figure(1, 3)
        pooled = np.concatenate(list(samples.values()))
        for column, label in enumerate((plain(self.channel), "change since the last input")):
            low, high = np.quantile(pooled[:, column], [0.005, 0.995]).tolist()
            edges = np.histogram_bin_edges(pooled[:, column].astype(float), 40, (low, high))
            for name, sample in samples.items():
                share = np.histogram(sample[:, column], edges)[0] / len(sample)
                axes[column].stairs(share, edges, label=plain(name))
            axes[column].set_xlabel(label)
        residuals = samples[SOURCE][:, 2]
        edges = np.linspace(-1, 1, 42) * (np.quantile(np.abs(residuals), 0.98) or 1)
        share = np.histogram(residuals, edges)[0] / len(residuals)
        axes[2].stairs(share, edges, fill=True, alpha=0.4, color=FORECAST)
        axes[2].stairs(share[::-1], edges, color="black", linewidth=0.8)
        axes[2].set_xlabel("source residual, and its mirror image")
        axes[2].set_title("asymmetry {asymmetry:.1%}".format(**symmetry(residuals)), fontsize=10)
        axes[0].set_ylabel("share of values")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=6, frameon=False)
        return figure


def symmetry(residuals: np.ndarray) -> dict[str, float]:
    """The RDGCN paper's Assumption 2: what a local model leaves unexplained should be symmetric about 0.

    `asymmetry` is the Kolmogorov-Smirnov distance between the residuals and their mirror image.
    """
    ordered = np.sort(residuals)
    below, mirrored = (np.searchsorted(each, ordered, side="right") for each in (ordered, -ordered[::-1]))
    return {"median": float(np.median(ordered)), "asymmetry": float(np.abs(below - mirrored).max() / len(ordered))}

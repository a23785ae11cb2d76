"""The Brier score of the chances to pass a threshold, beside the base rate and today's state carried forward."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings
from datamodules.batch import Batch
from datamodules.datamodule import NetworkDataModule
from models.analysis.plotting import PALETTE, TRUTH, new_figure, plain
from models.core.forecast import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("p_exceed", "p_exceed_by")  # at each step, and by the last
_SUMS = ("count", "events", "chance", "brier", "base_rate", "persistence")
_EDGES = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)  # of the reliability diagram's bins. Most chances are small.
_MOST_VALUES = 30_000_000


class Risks:
    """A stretch of steps counts only where all of them were observed.

    Args:
        domains: The domains to cover.
        data: Its training rows give the base rates. A node that they lack takes the mean of the others'.
    """

    def __init__(self, domains: list[str], data: NetworkDataModule) -> None:
        self.domains, self.data = domains, data
        self.sums: dict[tuple[str, str, str], Tensor] = {}  # [bin, sum] by part, kind and domain
        self._rates: dict[tuple[str, tuple[str, ...]], Tensor] = {}

    def add(self, own: Forecast, batch: Batch) -> None:
        (target, mask), last = batch.truth(), batch.history[:, -1:]
        self._add("nodes", own, batch, target, mask, last)
        if own.groups is not None and (sums := own.groups.sums) is not None:
            self._add("groups", own.groups, batch, *sums.observed(target, mask, own.point), sums.of(last))

    def _add(self, part: str, made: Forecast, batch: Batch, target: Tensor, mask: Tensor, last: Tensor) -> None:
        if made.exceed is None or made.threshold is None:
            return
        if (part, batch.nodes) not in self._rates:
            self._rates[part, batch.nodes] = self._base_rates(made, batch)
        exceed, threshold, target, mask, last = (x.cpu() for x in (made.exceed, made.threshold, target, mask, last))
        above, known, now = target > threshold, mask & ~threshold.isnan(), (last > threshold).double()
        by_last = exceed[:, -1:, ..., 1], above.any(1, keepdim=True), known.all(1, keepdim=True)
        cases = zip(KINDS, ((exceed[..., 0], above, known), by_last), self._rates[part, batch.nodes], strict=True)
        for kind, (chance, event, counted), rate in cases:
            errors = [(each - event.double()).square() for each in (chance, rate, now)]
            terms = torch.stack([torch.ones_like(errors[0]), event, chance, *errors], -1)
            for domain in batch.domains.keys() & self.domains:
                own = counted & batch.domains[domain].cpu()[:, None, None, None]
                total = self.sums.setdefault((part, kind, domain), terms.new_zeros(len(_EDGES) + 1, len(_SUMS)))
                total.index_add_(0, torch.bucketize(chance[own], torch.tensor(_EDGES)), terms[own])

    def _base_rates(self, made: Forecast, batch: Batch) -> Tensor:
        """`[kind, node, channel]`: how often training saw each threshold passed."""
        assert made.threshold is not None
        (steps, values), horizon = self.data.plain_train_windows().observations(_MOST_VALUES), made.point.shape[1]
        places = torch.from_numpy(self.data.prepared.info.places_of(batch.nodes).copy())
        values = values[:, places].masked_fill((places < 0)[:, None], torch.nan)
        if made.sums is not None:
            device = made.point.device
            total, known = made.sums.observed(*(x.to(device) for x in (values, ~values.isnan(), values.nanmean(0))))
            values = total.where(known, torch.nan).cpu()
        above = (values - made.threshold[0].cpu()).sign().clamp(min=0).where(~values.isnan(), torch.nan)
        whole = np.flatnonzero(steps[horizon - 1 :] - steps[: len(steps) - horizon + 1] == horizon - 1)
        by_last = above.unfold(0, horizon, 1).amax(-1)[whole] if len(whole) else above
        rates = torch.stack([above.nanmean(0), by_last.nanmean(0)])
        return rates.where(~rates.isnan(), rates.nanmean(1, keepdim=True)).nan_to_num(0)

    def findings(self) -> Findings:
        """The key `exceedance`, by part, kind and domain."""
        found, rows = dict[str, Any](), []
        for (part, kind, domain), sums in sorted(self.sums.items(), key=lambda x: self.domains.index(x[0][2])):
            if count := (total := sums.sum(0))[0].item():
                own = {"count": round(count), "events": round(total[1].item())}
                own |= dict(zip(_SUMS[3:], (total[3:] / count).tolist(), strict=True))
                bins = [
                    {"count": round(n), "observed": y / n, "chance": p / n} for n, y, p in sums[:, :3].tolist() if n
                ]
                found.setdefault(part, {}).setdefault(kind, {})[domain] = own | {"reliability": bins}
                rows.append({"of": part, "column": kind, "domain": domain, **own})
        if not rows:
            return Findings()
        told = "; ".join(
            f"{domain} {x['brier']:.3g} ({x['base_rate']:.3g}, {x['persistence']:.3g})"
            for domain, x in next(iter(found.values())).get(KINDS[1], {}).items()
        )
        note = f"Brier score of passing the threshold within the horizon (the base rate's, today's state's): {told}."
        figures = {"Reliability of the chances": _draw(next(iter(found.values())))}
        return Findings({"exceedance": found}, figures, {"brier_scores": pd.DataFrame(rows)}, notes=[note] * bool(told))


def _draw(kinds: dict[str, dict[str, Any]]) -> "Figure":
    figure, axes = new_figure(1, len(kinds))
    for panel, (kind, domains) in zip(axes, kinds.items(), strict=True):
        panel.plot([0, 1], [0, 1], color=TRUTH, linestyle="--", linewidth=0.8)
        for domain, scores in list(domains.items())[: len(PALETTE)]:
            bins = pd.DataFrame(scores["reliability"])
            panel.plot(bins.chance, bins.observed, linewidth=1, label=plain(domain))
            panel.scatter(bins.chance, bins.observed, 6 * np.log1p(bins["count"]))
        panel.set(xlabel=f"{kind}, in bins", ylabel="share that passed")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=7, frameon=False)
    return figure

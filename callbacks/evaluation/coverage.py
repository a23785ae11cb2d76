"""Whether the quantiles are true: by level, and the outermost interval by step, node and time of day."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings
from datamodules.batch import Batch
from datamodules.time.clock import DAY, TIME_OF_DAY
from models.core.pit import Pit

COVERAGE_TABLE, SHARED = "coverage_by_node", "coverage_ties_shared"
QUARTERS = ("00-06", "06-12", "12-18", "18-24")
_FAR_OFF = 0.1
_WORST_NODES = 10
_SUMMARY = {"min": 0, "q0.1": 0.1, "median": 0.5, "q0.9": 0.9, "max": 1}


@dataclass(eq=False)
class _Sums:
    """One domain's sums. The last two are `[2, ...]`: the values, and those inside the outermost interval."""

    nodes: tuple[str, ...]
    below: Tensor
    by_node: Tensor
    by_quarter: Tensor
    windows: int = 0


class Coverage:
    """Sums where a forecast's values fall among its quantiles. Ties are shared out throughout.

    Args:
        domains: The domains to cover.
        step_seconds: A step's length, where the times are dates.
    """

    def __init__(self, domains: list[str], step_seconds: float | None) -> None:
        self.domains, self.within_a_day = domains, step_seconds is not None and step_seconds < DAY
        self.levels: tuple[float, ...] = ()
        self.sums: dict[str, _Sums] = {}

    def add(self, batch: Batch, levels: tuple[float, ...], pit: Pit) -> None:
        """Count a batch."""
        self.levels, below = levels, pit.below().cpu()
        both = torch.stack([pit.weight.sum(3), pit.inside().sum(3)])  # [2, window, step, node]
        by_node, by_step = both.sum(2).cpu(), both.sum(3).cpu()
        quarter = (batch.query_calendar[..., TIME_OF_DAY].cpu() * len(QUARTERS)).long().clamp(max=len(QUARTERS) - 1)
        for name in self.domains:
            if name not in batch.domains or not (member := batch.domains[name].cpu()).any():
                continue
            if name not in self.sums:
                shapes = (len(levels),), (2, len(batch.nodes)), (2, len(QUARTERS))
                self.sums[name] = _Sums(batch.nodes, *(below.new_zeros(shape) for shape in shapes))  # type: ignore[arg-type]
            sums = self.sums[name]
            sums.windows += int(member.sum())
            sums.below += below[member].sum(0)
            sums.by_node += by_node[:, member].sum(1)
            sums.by_quarter.index_add_(1, quarter[member].flatten(), by_step[:, member].flatten(1))

    def findings(self, model: str, scores: dict[str, dict[str, Any]]) -> Findings:
        """The key `calibration`, a table of all nodes, and warnings. `scores` are the model's, by domain."""
        if not self.sums:
            return Findings()
        tables = {name: _node_table(sums) for name, sums in self.sums.items()}
        found = {name: self._calibration(sums, tables[name], scores[name]) for name, sums in self.sums.items()}
        table = pd.concat(tables, names=["domain"]).reset_index("domain").astype({SHARED: "float32"})
        warnings = [warning for name in found if (warning := _warning(model, name, found[name], self.sums[name]))]
        return Findings({"calibration": found}, records={COVERAGE_TABLE: table}, warnings=warnings)

    def _calibration(self, sums: _Sums, nodes: pd.DataFrame, scores: dict[str, Any]) -> dict[str, Any]:
        nominal = round(self.levels[-1] - self.levels[0], 10)
        gaps = (nodes[SHARED] - nominal).abs().round(9)  # so that rounding does not order equal nodes
        found = {
            "levels": list(self.levels),
            "share_below": (sums.below / scores["count"]).clamp(0, 1).tolist(),
            "nominal": nominal,
            "by_step": [step[SHARED] for step in scores["by_step"]],
            "by_node": {
                **dict(zip(_SUMMARY, np.quantile(nodes[SHARED], list(_SUMMARY.values())).tolist(), strict=True)),
                "worst": nodes.loc[gaps.nlargest(_WORST_NODES).index].to_dict("records"),
            },
        }
        if self.within_a_day:
            counted = zip(QUARTERS, *sums.by_quarter.tolist(), strict=True)
            found["by_time_of_day"] = {quarter: inside / count for quarter, count, inside in counted if count}
        return found


def _node_table(sums: _Sums) -> pd.DataFrame:
    count, inside = sums.by_node
    table = pd.DataFrame(
        {"node": pd.Index(sums.nodes), "count": count.long().numpy(), SHARED: (inside / count).numpy()}
    )
    return table[table["count"] > 0]


def _warning(model: str, domain: str, found: dict[str, Any], sums: _Sums) -> str | None:
    """Name the step and the time of day whose coverage is furthest off, if that is far and more than noise."""
    nominal = found["nominal"]
    # A window counts as one observation, since its nodes err together.
    tolerance = max(_FAR_OFF, 2 * (nominal * (1 - nominal) / sums.windows) ** 0.5)
    steps = {f"at step {step}": each for step, each in enumerate(found["by_step"], 1) if each is not None}
    hours = {f"from {key[:2]}:00 to {key[3:]}:00": each for key, each in found.get("by_time_of_day", {}).items()}
    worst = [max(part.items(), key=lambda item: abs(item[1] - nominal)) for part in (steps, hours) if part]
    far = [f"{each:.0%} of the values {where}" for where, each in worst if abs(each - nominal) > tolerance]
    return f"{model}'s {100 * nominal:.4g}% interval holds {' and '.join(far)} on {domain}." if far else None

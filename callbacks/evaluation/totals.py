"""Scores for the sums of groups, at each level."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings
from datamodules.batch import Batch
from datamodules.info import DataInfo
from datamodules.machine.devices import send
from models.core.forecast import Forecast
from models.core.metrics import Scores, Truth

_SHOWN = ("mae", "wis", "coverage_ties_shared")


class Totals:
    """The model's sums beside those of the naive forecasts. A missing member counts at each forecaster's own forecast.

    Args:
        domains: The domains to cover.
        info: The task.
    """

    def __init__(self, domains: list[str], info: DataInfo) -> None:
        self.domains, self.info = domains, info
        self.scores: dict[tuple[str, str], Scores] = {}

    def add(self, own: Forecast, naive: dict[str, Tensor], batch: Batch) -> None:
        if own.groups is None or (sums := own.groups.sums) is None:
            return
        offset = None if batch.offset is None else sums.of(torch.from_numpy(batch.offset)).numpy()
        levels = np.array(list(sums.levels.values()))
        for name, point in {"": own.point, **naive}.items():
            made, (values, known) = (
                Forecast(sums.of(point)) if name else own.groups,
                sums.observed(*batch.truth(), point),
            )
            for level in dict.fromkeys(sums.levels.values()):
                mask = known & send(torch.from_numpy(levels == level), known.device)[:, None]
                domains = {x: batch.domains[x] & mask.flatten(1).any(1) for x in batch.domains.keys() & self.domains}
                scores = self.scores.setdefault(
                    (level, name), Scores(self.domains, self.info.horizon, self.info.channels)
                )
                scores.update(made, values, mask, domains, Truth(values, mask, offset))

    def findings(self) -> Findings:
        """The key `groups`: for each level and domain, the scores, and the lowest MAE of a naive forecast's sums."""
        found, rows = dict[str, dict[str, Any]](), []
        computed = {key: each.compute() for key, each in self.scores.items() if each.seen}
        for level in (level for level, name in computed if not name):
            for domain, own in computed[level, ""].items():
                mae, best = min(
                    (x[domain]["mae"], name) for (other, name), x in computed.items() if other == level and name
                )
                found.setdefault(level, {})[domain] = own | {"best_naive": {"baseline": best, "mae": mae}}
                shown = {name: own[name] for name in _SHOWN if name in own}
                rows.append({"level": level, "domain": domain, **shown, "best naive": best, "its mae": mae})
        if not rows:
            return Findings()
        told = "; ".join(f"{x['level']} on {x['domain']}: {x['mae']:.4g}" for x in rows[::-1][:8][::-1])
        return Findings({"groups": found}, tables={"groups": pd.DataFrame(rows)}, notes=[f"MAE of the sums. {told}."])

"""Scores for the nodes that training saw and for the new ones, apart."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings
from datamodules.batch import Batch
from datamodules.datamodule import Prepared
from datamodules.info import DataInfo
from datamodules.machine.devices import send
from datamodules.readings import blocks
from datamodules.splits.base import SOURCE
from models.core.forecast import Forecast
from models.core.metrics import Scores, Truth

GROUPS = ("kept", "new")


class NewNodes:
    """A node is new if the model was built without it, or if it has no reading in the training rows.

    Args:
        prepared: The data.
        info: The model's.
    """

    def __init__(self, prepared: Prepared, info: DataInfo) -> None:
        nodes, partition, observed = prepared.series.nodes, prepared.plan.partition, prepared.readings.observed
        self.new = set(nodes) - set(info.nodes)
        if observed.strides[0] and partition.train.any():  # a series without gaps has one mask for all steps
            seen = np.any([observed[rows][partition.train[rows]].any((0, 2)) for rows in blocks(observed)], axis=0)
            self.new |= {nodes[index] for index in np.flatnonzero(~seen)}
        self.targets = [name for name, each in partition.domains.items() if name != SOURCE and not each.detail]
        self.info, self.counts = info, dict[str, dict[str, int]]()
        self.scores: dict[tuple[str, str, str], Scores] = {}

    def masks(self, batch: Batch) -> dict[str, Tensor]:
        """The batch's targets in each group, or nothing where it has no new node."""
        targets = batch.domains.keys() & self.targets
        if not (targets and self.new) or not (new := np.array([node in self.new for node in batch.nodes])).any():
            return {}
        self.counts |= {name: {"kept": int((~new).sum()), "new": int(new.sum())} for name in targets}
        mask = batch.truth()[1]
        is_new = send(torch.from_numpy(new), mask.device)[:, None]
        return {"kept": mask & ~is_new, "new": mask & is_new}

    def add(self, forecaster: str, forecast: Forecast, batch: Batch, masks: dict[str, Tensor]) -> None:
        for group, mask in masks.items():
            truth = Truth(target := batch.truth()[0], mask, batch.offset)
            for domain in batch.domains.keys() & self.targets:
                if (member := batch.domains[domain] & mask.flatten(1).any(1)).any():
                    empty = Scores([domain], self.info.horizon, self.info.channels)
                    scores = self.scores.setdefault((forecaster, domain, group), empty)
                    scores.update(forecast, target, mask, {domain: member}, truth)

    def findings(self, scores: dict[str, dict[str, Any]], model: str, baselines: list[str]) -> Findings:
        """Add `by_nodes` to each forecaster's scores, in the domains where a new node has a reading."""
        rows = []
        for domain, group in ((d, g) for d in self.targets for g in GROUPS if (model, d, "new") in self.scores):
            found = {name: x.compute()[domain] for (name, *key), x in self.scores.items() if key == [domain, group]}
            for name, each in found.items():
                scores[name][domain].setdefault("by_nodes", {})[group] = each | {"nodes": self.counts[domain][group]}
            if found:
                best = min((name for name in baselines if name in found), key=lambda name: found[name]["mae"])
                own = {
                    "domain": domain,
                    "nodes": group,
                    "count": self.counts[domain][group],
                    "mae": found[model]["mae"],
                }
                rows.append(own | {"best naive": best, "its mae": found[best]["mae"]})
        if not rows:
            return Findings()
        told = "; ".join(f"{x['domain']}, {x['count']:,} {x['nodes']}: {x['mae']:.4g}" for x in rows[:8])
        return Findings(tables={"kept_and_new_nodes": pd.DataFrame(rows)}, notes=[f"MAE by kind of node. {told}."])

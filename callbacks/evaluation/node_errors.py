"""Each node's error beside its best naive forecast's. A pooled score hides a small node that is forecast badly."""

import pandas as pd
import torch
from torch import Tensor

from callbacks.evaluation.findings import Findings
from datamodules.batch import Batch
from datamodules.errors import some

NODE_TABLE = "nodes_against_naive"
_BAD_RATIO = 1.5  # of a node's error to the naive one
_LEAST_EXCESS = 0.01  # as a share of the node's mean absolute reading
_FEWEST_WINDOWS = 10
_MOST_LISTED = 200


class NodeErrors:
    """Sums the absolute errors of a model and some naive forecasts, for each domain and node.

    Args:
        domains: The domains to cover.
    """

    def __init__(self, domains: list[str]) -> None:
        self.domains = domains
        self.sums: dict[str, Tensor] = {}  # [3 + forecaster, node]: windows, values and their size, then the errors
        self.labels: dict[str, tuple[tuple[str, ...], list[str]]] = {}

    def add(self, batch: Batch, model: Tensor, naive: dict[str, Tensor]) -> None:
        """Count a batch, given the absolute errors of the model and of each naive baseline: 0 where masked."""
        target, mask = batch.truth()
        count = mask.sum((1, 3), dtype=target.dtype)
        parts = [count.sign(), count, *(each.sum((1, 3)) for each in (target.abs() * mask, model, *naive.values()))]
        for name in (name for name in self.domains if name in batch.domains):
            if name not in self.sums:
                self.sums[name] = torch.zeros(len(parts), len(batch.nodes), dtype=torch.float64)
                self.labels[name] = batch.nodes, list(naive)
            if (member := batch.domains[name]).any():
                for total, part in zip(self.sums[name], parts, strict=True):
                    total += (part if member.all() else part[member]).sum(0).cpu()

    def findings(self, model: str, warn: bool = True) -> Findings:
        """A table of all nodes and, if `warn`, a warning for each domain where some lose badly."""
        table = pd.concat([self._table(name) for name in self.sums], ignore_index=True)
        losing = table[table.loses_badly & warn].sort_values("ratio", ascending=False, kind="stable")
        warnings = []
        for domain in (name for name in self.sums if (losing.domain == name).any()):
            rows = losing[losing.domain == domain]
            worst = next(rows.itertuples())
            warnings.append(
                f"{model} loses badly to a naive forecast at {len(rows):,} of {len(self.labels[domain][0]):,} nodes "
                f"on {domain}: {some(rows.node)}. At {worst.node!r} its MAE is {worst.mae:.5g}, against "
                f"{worst.naive_mae:.5g} for {worst.baseline}."
            )
        listed = losing.head(_MOST_LISTED).drop(columns=["ratio", "loses_badly"]).to_dict("records")
        table = table.astype(dict.fromkeys(("mae", "naive_mae", "ratio"), "float32"))  # as the errors were
        return Findings({"losing_nodes": listed}, records={NODE_TABLE: table}, warnings=warnings)

    def _table(self, domain: str) -> pd.DataFrame:
        (nodes, baselines), (windows, count, size, own, *_) = self.labels[domain], self.sums[domain]
        naive, best = self.sums[domain][4:].min(0)
        size = size.where(size > 0, size.median())  # a dead sensor is judged on a usual node's scale
        bad = (own > _BAD_RATIO * naive) & (own - naive > _LEAST_EXCESS * size) & (windows >= _FEWEST_WINDOWS)
        columns = {"domain": domain, "node": pd.Index(nodes), "mae": (own / count).numpy()}
        columns |= {"baseline": pd.Index(baselines).take(best.numpy()), "naive_mae": (naive / count).numpy()}
        columns |= {"ratio": (own / naive).where(own != naive, 1).numpy(), "loses_badly": bad.numpy()}
        return pd.DataFrame(columns)[count.numpy() > 0]

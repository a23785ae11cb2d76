"""The model's scores in every domain, beside the naive baselines' on the same values."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Trainer
from torch import Tensor

from callbacks.evaluation.coverage import Coverage
from callbacks.evaluation.findings import Findings, Reporter, data_of
from callbacks.evaluation.naive import fitted_baselines
from callbacks.evaluation.naive_quantiles import NaiveQuantiles, naive_points
from callbacks.evaluation.new_nodes import NewNodes
from callbacks.evaluation.node_errors import NodeErrors
from callbacks.evaluation.risks import Risks
from callbacks.evaluation.totals import Totals
from datamodules.batch import Batch
from datamodules.splits.base import SOURCE
from datamodules.windows.gather import Extra
from models.analysis.difference import mae_difference, shortfall, windows_per_horizon
from models.core.forecast import Forecast
from models.core.metrics import Scores, Truth
from models.core.model import Model
from models.core.pit import Pit
from models.core.stages import Phase
from models.forecaster import Forecaster

WINDOW_TABLE = "errors_by_window"  # benchmarks read it, as CSV
MODEL, FROZEN = "model", "frozen"  # columns in the table of errors by window: the forecast, and the same unblended


class Scoreboard(Reporter):
    """Scores the model and the naive baselines, which learn from the same source."""

    def extras(self, model: Model, phase: Phase) -> Sequence[Extra]:
        baselines = fitted_baselines(data_of(model.trainer)) if phase == "test" else {}
        return [extra for baseline in baselines.values() for extra in baseline.extras()]

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        prepared = data_of(trainer).prepared
        info, self.domains = prepared.info, prepared.plan.partition.domains
        self.model: Forecaster = pl_module
        self.baselines = {name: each.to(pl_module.device) for name, each in fitted_baselines(data_of(trainer)).items()}
        self.scores = {
            name: Scores(list(self.domains), info.horizon, info.channels) for name in (MODEL, FROZEN, *self.baselines)
        }
        self.by_window: dict[str, list[dict[str, np.ndarray]]] = {
            n: [] for n, d in self.domains.items() if not d.detail
        }
        self.by_node = NodeErrors(list(self.by_window))
        self.coverage = Coverage(list(self.by_window), info.step_seconds)
        self.quantiles: NaiveQuantiles | None = None
        self.new_nodes = NewNodes(prepared, pl_module.info)
        self.totals, self.risks = Totals(list(self.by_window), info), Risks(list(self.by_window), data_of(trainer))

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        (target, mask), naive = batch.truth(), naive_points(self.baselines, batch)
        truth, errors, groups = Truth(target, mask, batch.offset), {}, self.new_nodes.masks(batch)
        for name, forecast in self._forecasts(trainer, outputs, naive, batch, dataloader_idx):
            self.scores[name].update(forecast, target, mask, batch.domains, truth)
            self.new_nodes.add(name, forecast, batch, groups)
            errors[name] = (forecast.point - target).abs_().mul_(mask)
        if outputs.quantiles is not None:
            self.coverage.add(batch, outputs.levels, Pit(outputs, target, truth.weight))
        self.by_node.add(batch, errors[MODEL], {name: errors[name] for name in naive})
        self.totals.add(outputs, naive, batch)
        self.risks.add(outputs, batch)
        columns = {"origin": batch.origin, "count": mask.sum((1, 2, 3))}
        columns |= {name: each.sum((1, 2, 3)) for name, each in errors.items()}
        for name in self.by_window.keys() & batch.domains.keys():
            self.by_window[name].append({key: x[batch.domains[name]].cpu().numpy() for key, x in columns.items()})

    def _forecasts(
        self, trainer: Trainer, own: Forecast, naive: dict[str, Tensor], batch: Batch, loader: int
    ) -> Iterator[tuple[str, Forecast]]:
        """Every forecast of a batch, one at a time. The baselines have quantiles where the model has."""
        yield MODEL, own
        if own.quantiles is None:
            yield from ((name, Forecast(point)) for name, point in naive.items())
        else:
            device, windows = self.model.device, trainer.test_dataloaders[loader].windows  # type: ignore[index]
            self.quantiles = self.quantiles or NaiveQuantiles(self.baselines, data_of(trainer), own.levels, device)
            yield from self.quantiles.forecasts(naive, batch, windows)
        if own.frozen is not None:
            yield FROZEN, own.frozen

    def findings(self) -> Findings:
        baselines = {name: scores.compute() for name, scores in self.scores.items() if scores.seen}
        by_nodes = self.new_nodes.findings(baselines, MODEL, list(self.baselines))
        domains, frozen, name = baselines.pop(MODEL), baselines.pop(FROZEN, None), type(self.model).__name__
        windows = {
            domain: pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})
            for domain, parts in self.by_window.items()
            if domain in domains
        }
        against, warnings = {}, []
        for domain, errors in windows.items():
            rivals = ((each[domain]["mae"], key) for key, each in baselines.items() if domain in each and key != name)
            lowest, best = min(rivals, key=lambda rival: rival[0])
            overlap = windows_per_horizon(errors.origin.to_numpy(), self.model.info.horizon)
            ours, theirs, count = errors[[MODEL, best, "count"]].to_numpy(float).T
            difference = mae_difference(ours, theirs, count, overlap)
            against[domain] = {"baseline": best, **asdict(difference), "verdict": difference.verdict}
            if lowest < (own := domains[domain]["mae"]) and name not in baselines:
                warnings.append(shortfall(name, f"{best} on {domain}", own, lowest, difference))
        compared = [key for key in domains if key != SOURCE and SOURCE in domains]
        metrics = {
            "format": 1,
            "model": name,
            "parameters": self.model.trainable_parameters,
            "domains": domains,
            **({FROZEN: frozen} if frozen else {}),
            "baselines": baselines,
            "discrepancy": {key: abs(domains[key]["mae"] - domains[SOURCE]["mae"]) for key in compared},
            "against_best_naive": against,
            "details": [key for key in domains if self.domains[key].detail],
        }
        table = pd.concat(windows, names=["domain"]).reset_index("domain")
        findings = Findings(metrics, records={WINDOW_TABLE: table}, warnings=warnings)
        findings.add(by_nodes)
        findings.add(self.by_node.findings(name, warn=name not in baselines))
        findings.add(self.coverage.findings(name, domains))
        findings.add(self.totals.findings())
        findings.add(self.risks.findings())
        return findings

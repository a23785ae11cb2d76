"""The model's scores in every domain, beside the naive baselines' on the same values."""

from typing import Any

from lightning.pytorch import Trainer

from callbacks.findings import Findings, Reporter, data_of
from datamodules.batch import Batch
from datamodules.splits.base import SOURCE
from models.baselines.naive import Drift, ExponentialSmoothing, LinearExtrapolation, Persistence
from models.baselines.seasonal_median import SeasonalMedian
from models.forecast import Forecast
from models.forecaster import Forecaster
from models.metrics import Scores


class Scoreboard(Reporter):
    """Scores the model and the naive baselines, which see the same history and learn from the same source."""

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        data = data_of(trainer)
        info, self.domains = data.prepared.info, data.prepared.plan.partition.domains
        train = data.train_windows()
        kinds = (Persistence, Drift, ExponentialSmoothing, SeasonalMedian if info.step_seconds else LinearExtrapolation)
        self.model: Forecaster = pl_module
        self.baselines = {kind.__name__: kind().learn_statistics(info, train).to(pl_module.device) for kind in kinds}
        self.scores = Scores(list(self.domains), info.horizon, info.channels)
        self.baseline_scores = {name: self.scores.clone() for name in self.baselines}

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self.scores.update(outputs, *batch.truth(), batch.domains)
        for name, baseline in self.baselines.items():
            if baseline.transferable or batch.nodes == baseline.info.nodes:
                self.baseline_scores[name].update(Forecast(baseline(batch.inputs())), *batch.truth(), batch.domains)

    def findings(self) -> Findings:
        domains = self.scores.compute()
        baselines = {name: scores.compute() for name, scores in self.baseline_scores.items()}
        name, source = type(self.model).__name__, domains[SOURCE]["mae"]
        metrics = {
            "format": 1,
            "model": name,
            "parameters": self.model.trainable_parameters,
            "domains": domains,
            "baselines": baselines,
            "discrepancy": {key: abs(scores["mae"] - source) for key, scores in domains.items() if key != SOURCE},
            "details": [key for key in domains if self.domains[key].detail],
        }
        warnings = []
        for key in (key for key in domains if not self.domains[key].detail and name not in baselines):
            error, best = min((scores[key]["mae"], other) for other, scores in baselines.items() if key in scores)
            if error < domains[key]["mae"]:
                warnings.append(
                    f"{name} loses to the naive {best} on {key}: MAE {domains[key]['mae']:.4g} against {error:.4g}."
                )
        return Findings(metrics, warnings=warnings)

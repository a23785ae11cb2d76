"""Scores of the targets while a model trains."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.seed import isolate_rng

from callbacks.evaluation.findings import data_of
from callbacks.evaluation.plots import ForecastPlots
from callbacks.evaluation.samples import Samples
from callbacks.output.charts import log_gap_chart, log_pictures
from datamodules.errors import UserError
from datamodules.stored.arguments import Recorded
from models.analysis.plotting import png
from models.core.limits import require_at_least
from models.core.metrics import MaskedMoments
from models.forecaster import Forecaster


class Watch(Recorded, Callback):
    """Logs the MAE of the model's own forecast in each domain as `watch/<domain>/mae`, with pictures.

    It writes to the loggers alone, so no checkpoint or early stop can depend on it, and it leaves training as it was.

    Args:
        every: How many epochs pass between two looks.
        pictures: Also log forecasts against the truth, and the model's own figures.
    """

    def __init__(self, every: int = 1, pictures: bool = True) -> None:
        require_at_least(1, every=every)
        self.every, self.pictures = every, pictures
        self.curves: dict[str, dict[int, float]] = {}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (trainer.current_epoch + 1) % self.every:
            return
        modes = {module: module.training for module in pl_module.modules()}
        try:
            with isolate_rng(include_cuda=pl_module.device.type == "cuda"), torch.no_grad():
                self._look(trainer, pl_module.eval())
        except UserError as error:  # such as a forecast that is not finite in a target
            rank_zero_warn(f"--watch has no scores for epoch {trainer.current_epoch}: {error.cause}")
        finally:
            for module, training in modes.items():
                module.training = training

    def _look(self, trainer: Trainer, model: Forecaster) -> None:
        data, plots, draws = data_of(trainer), ForecastPlots(), self.pictures and trainer.is_global_zero
        errors = {name: MaskedMoments() for name, x in data.prepared.plan.partition.domains.items() if not x.detail}
        plots.on_test_start(trainer, model)
        for batch in (each.to(model.device) for loader in data.test_dataloader() for each in loader):
            with trainer.precision_plugin.forward_context():
                forecast, (target, mask) = model.forecast(batch), batch.truth()
            for name in errors.keys() & batch.domains.keys():
                errors[name].update((forecast.point - target).abs(), mask & batch.domains[name][:, None, None, None])
            if draws:
                plots.on_test_batch_end(trainer, model, forecast, batch, 0)
        step, maes = trainer.global_step - 1, {name: float(each.compute()[0]) for name, each in errors.items()}
        for name, mae in maes.items():
            self.curves.setdefault(name, {})[step] = mae
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.log_metrics({f"watch/{name}/mae": mae for name, mae in maes.items()}, step)
            log_gap_chart(trainer.loggers, self.curves, step)
        if draws:
            figures = plots.findings().figures | model.figures(Samples(data, model.device))
            log_pictures(trainer.loggers, {title: png(each) for title, each in figures.items()}, step, "watch")

    def state_dict(self) -> dict[str, Any]:
        return {"curves": self.curves}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict["curves"]

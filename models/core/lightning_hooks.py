"""How a Forecaster answers a Trainer. No model needs to read this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch.amp import GradScaler

from datamodules.batch import Batch
from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError
from datamodules.machine.seeds import derive_seed, run_seed
from datamodules.stored.arguments import class_path
from datamodules.stored.learnt import after_training
from datamodules.windows.loaders import InOrder, Shuffled
from models.core import checkpoint as checkpoints
from models.core.forecast import Forecast
from models.core.loss_log import LossLog, not_finite_fix
from models.core.loss_scale import LossScale, skip_warnings
from models.core.memory import require_room_for_step
from models.core.metrics import MaskedMoments, Scores, Truth
from models.core.migrations import migrate_checkpoint
from models.core.model import Model
from models.core.pipeline import Pipeline
from models.core.settings import require_usable
from models.core.stages import Phase, Stage
from models.losses import InvariantVariance
from models.training.progress import Progress
from models.training.step import StepEngine
from models.training.transform import BatchTransform


class ForecasterHooks(Model):
    """Lightning's hooks, in terms of what a Forecaster defines."""

    def __init__(self) -> None:
        super().__init__()
        self._validation = {"loss": MaskedMoments(), "mae": MaskedMoments()}
        self._test: dict[str, Scores] = {}  # in dicts, so that the metrics stay on the CPU
        self._loss_log, self._loss_scale = LossLog(), LossScale()
        self._step_measured = False
        self.step_engine, self.fit_progress = StepEngine(), Progress()
        self.forecast_cost = {"seconds": 0.0, "windows": 0}  # as attributes, each change would end a replay.
        self._pipeline: Pipeline | None = None
        self._phase: Phase = "test"
        self._stage_states: dict[str, Any] = {}  # of the checkpoint that the model came from

    @property
    def running_trainer(self) -> Trainer | None:
        """The model's Trainer, or None where it has none."""
        try:
            return self.trainer
        except RuntimeError:
            return None

    @property
    def skipped_updates(self) -> int:
        """How many steps of the last fit made no update, because their gradients overflowed float16."""
        return self._loss_scale.skipped

    @property
    def _callbacks(self) -> list[Callback]:
        return getattr(self.running_trainer, "callbacks", [])

    @property
    def _data(self) -> NetworkDataModule | None:
        data = getattr(self.running_trainer, "datamodule", None)
        return data if isinstance(data, NetworkDataModule) else None

    @property
    def _grad_scaler(self) -> GradScaler | None:
        """The Trainer's scaler, which it has in float16 alone."""
        scaler = getattr(getattr(self.running_trainer, "precision_plugin", None), "scaler", None)
        return scaler if scaler is not None and scaler.is_enabled() else None

    # Before a run

    def configure_callbacks(self) -> Sequence[Callback]:
        defaults = self.default_callbacks()
        return [ours for ours in defaults if not any(isinstance(given, type(ours)) for given in self._callbacks)]

    def setup(self, stage: str) -> None:
        self._phase = "test" if stage == "test" else "predict" if stage == "predict" else "validate"
        if stage == "fit":
            self._loss_log, self._step_measured = LossLog(), False
            self.step_engine = replace(self.step_engine, replayed=0, _run=None)
            self._loss_scale = self._loss_scale if self.global_step else LossScale()
        for each in self._callbacks:
            if isinstance(each, Stage) and not each.state_dict() and each.state_key in self._stage_states:
                each.load_state_dict(self._stage_states[each.state_key])
        if self._data is None:
            if not self.built:
                fix = "give the Trainer a NetworkDataModule, or call model.attach(data) first"
                raise UserError(f"{type(self).__name__} has no layers yet: it builds them for its data", fix)
            return
        if stage in ("fit", "test"):
            self._data.prepare_for("scoring" if stage == "test" else "training")
        if new := stage == "fit" and not self.built:
            require_usable(self, self._callbacks)
        try:
            self.attach(self._data, self._callbacks, self._phase)
        except UserError:
            # The latest readings may be too few to build a model from. A checkpoint can still do it, after this hook.
            if self.built or self._phase != "predict":
                raise
        if new:
            require_usable(self, self._callbacks)
        if stage == "fit":
            self.require_memory(self.info.num_nodes)  # it may have been built before it had a device

    # Training

    def on_train_start(self) -> None:
        if self._data is not None:  # a resumed model may go on with other rows
            self.info = replace(self.info, **after_training(self.info, self._data.prepared.info))

    def on_train_epoch_start(self) -> None:
        if not self._step_measured and isinstance(loader := self.trainer.train_dataloader, Shuffled):
            require_room_for_step(self, loader)
        self._step_measured = True
        if run_seed() is not None:
            torch.manual_seed(derive_seed("epoch", self.current_epoch, self.global_rank))

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        if not any(weight.requires_grad for weight in self.parameters()):
            self.trainer.should_stop = True  # one validation follows, for the stages and the checkpoint
            return torch.zeros((), requires_grad=True, device=self.device)
        for each in self._callbacks:
            if isinstance(each, BatchTransform):
                seed = derive_seed(each.state_key, self.current_epoch, batch_idx, self.global_rank)
                batch = each.transform(batch, self, np.random.default_rng(seed))
        self._count_step(step := self.global_step, batch_idx)
        losses = self.step_engine.losses(self, batch, loss_scaling=(scaler := self._grad_scaler) is not None)
        self._loss_log.add(losses, f"step {step} (epoch {self.current_epoch})")
        if losses["loss"].is_cpu:  # on an accelerator, the check waits until the losses are logged or relied on
            self._check_losses()
        if scaler is not None:
            self._loss_scale.prepare(scaler, losses["loss"], (w for w in self.parameters() if w.requires_grad))
        if (step + 1) % max(1, self.trainer.log_every_n_steps) == 0:  # type: ignore[attr-defined]
            self._log_training()
        return losses["loss"]

    def _count_step(self, step: int, batch_idx: int) -> None:
        self.fit_progress.updates.fill_(step)
        if batch_idx == 0 or self.fit_progress.planned == math.inf:
            self.fit_progress.epoch.fill_(self.current_epoch)
            planned = self.trainer.estimated_stepping_batches
            self.fit_progress.planned = planned if planned > 0 else math.inf

    def backward(self, loss: torch.Tensor, *args: Any, **kwargs: Any) -> None:
        with self.step_engine.precision(self.device):
            super().backward(loss, *args, **kwargs)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        if self._grad_scaler is None:
            return super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        with optimizer.optimizer.register_step_post_hook(self._loss_scale.note_step):
            super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        self._loss_scale.finish_step()

    def on_train_epoch_end(self) -> None:
        self._log_training()
        self._loss_scale.require_an_update(self.global_step)

    def on_train_end(self) -> None:
        for warning in skip_warnings(self.skipped_updates, self.global_step):
            rank_zero_warn(warning)

    def _check_losses(self) -> None:
        self._loss_log.check(self._grad_scaler is not None)

    def _log_training(self) -> None:
        """Log the mean of each loss since the last point. Logging every step would cost as much as a small model."""
        self._check_losses()
        for name, mean in self._loss_log.take_means().items():
            self.log(f"train/{name}", torch.tensor(mean), batch_size=1, rank_zero_only=True)

    # Evaluation

    def on_validation_epoch_start(self) -> None:
        self._check_losses()
        for metric in self._validation.values():
            metric.reset()

    def validation_step(self, batch: Batch, batch_idx: int) -> Any:
        if batch_idx == 0:
            self._begin("validate", self.trainer.val_dataloaders)
        forecast, (target, mask) = self._own_forecast(batch), batch.truth()
        output = forecast.point if forecast.quantiles is None else forecast.quantiles
        self._validation["loss"].update(self.loss(output, target), mask)
        self._validation["mae"].update((forecast.point - target).abs(), mask)
        return self._staged(forecast, batch)

    def on_validation_epoch_end(self) -> None:
        for name, metric in self._validation.items():
            value, variance = metric.compute()
            if name == "loss" and isinstance(self.loss, InvariantVariance):
                value = value + self.loss.weight_at(value) * variance
            if value.isnan() and not self.trainer.sanity_checking:
                raise UserError(
                    "the domain 'source' is empty: it has no observed value to validate on",
                    "check --data.missing, or choose another --data.split",
                )
            self.log(f"val/{name}", value.float().to(self.device), prog_bar=name == "mae")

    def on_test_epoch_start(self) -> None:
        self._test = {}

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        if batch_idx == 0:
            self._begin("test", self.trainer.test_dataloaders, dataloader_idx)
        forecast, info = self._staged(self._own_forecast(batch), batch), self.info
        if (key := repr(list(batch.domains))) not in self._test:
            self._test[key] = Scores(list(batch.domains), forecast.point.shape[1], info.channels)
        self._test[key].update(forecast, *batch.truth(), batch.domains, Truth(*batch.truth(), batch.offset))
        return forecast

    def on_test_epoch_end(self) -> None:
        for domain, scores in (item for each in self._test.values() for item in each.compute().items()):
            self.log_dict({f"test/{domain}/{name}": x for name, x in scores.items() if isinstance(x, float)})

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        if batch_idx == 0:
            self._begin("predict", self.trainer.predict_dataloaders, dataloader_idx)
        return self._staged(self._own_forecast(batch), batch).as_readings(batch)

    def _begin(self, phase: Phase, loaders: Any, index: int = 0) -> None:
        loader = loaders[index] if isinstance(loaders, list | tuple) else loaders
        if isinstance(loader, InOrder):
            self._pipeline = Pipeline(self._callbacks, self, loader, phase, index)
        elif stages := [type(each).__name__ for each in self._callbacks if isinstance(each, Stage)]:
            raise UserError(f"{stages[0]} needs its windows in time order", "use the loaders of a NetworkDataModule")
        else:
            self._pipeline = None

    def _own_forecast(self, batch: Batch) -> Forecast:
        return self.forecast(batch) if self._pipeline is None else self._pipeline.own_forecast(batch)

    def _staged(self, forecast: Forecast, batch: Batch) -> Forecast:
        return forecast if self._pipeline is None else self._pipeline(forecast, batch)

    def teardown(self, stage: str) -> None:
        self._pipeline = None  # it holds the series
        self.step_engine.release()

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_losses()
        if not all(weight.isfinite().all() for weight in self.parameters() if weight.requires_grad):
            cause = f"the weights are not finite after step {self.global_step}, so they were not saved"
            raise UserError(cause, not_finite_fix(self._grad_scaler is not None))
        checkpoints.write_record(checkpoint, self, self._data, self._callbacks)
        if self._grad_scaler is not None or self._loss_scale.skipped:
            checkpoint["loss_scale"] = self._loss_scale.state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        info = checkpoints.info_of(migrate_checkpoint(checkpoint, class_path(type(self))))
        self._stage_states = checkpoint.get("callbacks", {})
        if self.running_trainer is None or self.trainer.state.fn == "fit":  # a test of best.ckpt keeps the run's count
            self._loss_scale = LossScale(**checkpoint.get("loss_scale", {}))
        if not (self.built and info.equals(self.info)):  # the weights go with the checkpoint's scaling
            self.configure(info)
            if self._data is not None and self.trainer.state.status == "running":
                self.attach(self._data, self._callbacks, self._phase)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: str | torch.device | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """The model of a checkpoint, with its arguments, scaling and weights. No code from the file is run.

        Args:
            checkpoint_path: A checkpoint of any Trainer, or of `shiftcast fit`.
            map_location: The device to put it on. By default the CPU.
            strict: False allows weights that are missing or left over.
            weights_only: Ignored: only tensors and plain values are ever read.
            kwargs: Constructor arguments to use in place of the stored ones.
        """
        checkpoint = checkpoints.read_checkpoint(
            checkpoint_path, class_path(cls) if cls.__name__ != "Forecaster" else None
        )
        origin = checkpoint_path if isinstance(checkpoint_path, str | Path) else None
        model = checkpoints.rebuild_model(cls, checkpoint, origin, **kwargs)
        checkpoints.restore_weights(model, checkpoint, origin, strict is not False)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model

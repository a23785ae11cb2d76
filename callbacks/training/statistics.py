"""What a dashboard shows of a running job, beside its losses."""

import sys
import time
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import psutil
import torch
from lightning.pytorch import Callback, Trainer
from torch.optim import Optimizer

from callbacks.evaluation.findings import data_of
from callbacks.evaluation.naive import fitted_baselines
from callbacks.evaluation.naive_quantiles import naive_points
from callbacks.output.charts import lay_out_charts
from datamodules.splits.base import SOURCE
from datamodules.windows.loaders import InOrder
from models.core.metrics import MaskedMoments


class TrainingStatistics(Callback):
    """Logs the rate, the gradient's norm, the speed and the memory, and the best naive forecast's validation MAE.

    It reads from the device only at the steps whose losses are logged, and so adds no host-device sync between them.
    """

    def __init__(self) -> None:
        self._naive: float | None = None
        self._update: dict[str, Any] = {}
        self._windows = self._batches = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._naive = None
        if trainer.is_global_zero:
            lay_out_charts(trainer.loggers)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._epoch_started = time.perf_counter()
        self._restart(trainer)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Optimizer) -> None:
        step, every = trainer.global_step + 1, max(1, trainer.log_every_n_steps)  # type: ignore[attr-defined]
        if step % every == 0 or step == trainer.max_steps or self._batches + 1 == trainer.num_training_batches:
            gradients = [x.grad for group in optimizer.param_groups for x in group["params"] if x.grad is not None]
            norm, rate = torch.nn.utils.get_total_norm(gradients), optimizer.param_groups[0]["lr"]
            self._update = {"train/gradient_norm": norm, "train/learning_rate": rate}

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._batches, self._windows = batch_idx, self._windows + len(batch)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *batch: Any) -> None:
        if not self._update:
            return
        values, self._update = {name: float(value) for name, value in self._update.items()}, {}
        elapsed = time.perf_counter() - self._started  # the device has caught up, since the norm was read
        values["speed/windows_per_second"] = self._windows * trainer.world_size / elapsed
        values["speed/data_wait_share"] = (_waited(trainer) - self._waited) / elapsed
        _log(trainer, values | {"speed/peak_memory_gb": peak_memory(pl_module.device) / 1e9})
        self._restart(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        if self._naive is None and trainer.is_global_zero:
            self._naive = _best_naive_mae(trainer, pl_module.device)
        _log(trainer, {"val/naive_mae": self._naive})
        self._restart(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        _log(trainer, {"speed/epoch_seconds": time.perf_counter() - self._epoch_started})

    def _restart(self, trainer: Trainer) -> None:
        self._started, self._windows, self._waited = time.perf_counter(), 0, _waited(trainer)


def peak_memory(device: torch.device) -> int:
    """The most bytes so far: of a GPU's tensors, or else of the whole process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _waited(trainer: Trainer) -> float:
    return getattr(trainer.train_dataloader, "waited", 0.0)


def _log(trainer: Trainer, values: dict[str, Any]) -> None:
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.log_metrics(values, trainer.global_step - 1)  # Lightning counts a step from its start


@torch.no_grad()
def _best_naive_mae(trainer: Trainer, device: torch.device) -> float:
    """On the windows that validate the model."""
    data, theirs = data_of(trainer), cast(InOrder, trainer.val_dataloaders)
    baselines = {name: each.to(device) for name, each in fitted_baselines(data).items()}
    windows = data.domain_windows(SOURCE).asking([extra for each in baselines.values() for extra in each.extras()])
    errors = {name: MaskedMoments() for name in baselines}
    for batch in islice(replace(theirs, windows=windows), int(trainer.num_val_batches[0])):
        target, mask = (batch := batch.to(device)).truth()
        for name, point in naive_points(baselines, batch).items():
            errors[name].update((point - target).abs(), mask)
    return float(torch.stack([each.compute()[0] for each in errors.values()]).nan_to_num(torch.inf).min())

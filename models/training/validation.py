"""Validating less often than every epoch, where an epoch is short and a validation is not."""

import math
import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from datamodules.stored.arguments import Recorded
from models.core.limits import require_at_least

_MOST_NODES = 10_000  # of a larger graph, one validation costs about as much as all of training


class FewValidations(Recorded, Callback):
    """Validates a few times late in the run, when the rate has fallen, and after the last epoch.

    A small or quiet validation set then cannot choose weights that have hardly been trained. It does nothing where the
    Trainer has its own interval between validations, or where a callback or a schedule watches a metric.

    Args:
        count: How many validations there are, at most. A graph of over 10,000 nodes gets one.
    """

    def __init__(self, count: int = 2) -> None:
        require_at_least(1, count=count)
        self.count, self._active = count, False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._count = 1 if pl_module.info.num_nodes > _MOST_NODES else self.count
        self._total = trainer.estimated_stepping_batches
        usual = trainer.check_val_every_n_epoch == 1 and trainer.val_check_interval == 1.0
        watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]  # type: ignore[attr-defined]
        self._active = (
            usual and not any(getattr(each, "monitor", None) for each in watchers) and 0 < self._total < math.inf
        )

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._active:
            updates = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
            before, after = (self._count * (trainer.global_step + n) ** 2 // self._total**2 for n in (0, updates))
            trainer.check_val_every_n_epoch = 1 if after > before else sys.maxsize

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        if self._active and trainer.global_step >= self._total:
            trainer.should_stop = True  # Lightning validates a cut epoch only when it is asked to stop

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._active:
            trainer.check_val_every_n_epoch = 1

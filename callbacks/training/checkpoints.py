"""A run's two checkpoints."""

import math
import shutil
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from datamodules.machine.storage import atomic

_CLEAR_GAIN = 0.01


class BestAndLast(Checkpoint):
    """Keeps `last.ckpt` from the latest epoch's end, and `best.ckpt` from the lowest source validation loss.

    Unlike ModelCheckpoint it serialises once an epoch and holds no paths, so a run may be moved and resumed.
    """

    def __init__(self, folder: Path) -> None:
        self.best, self.last = folder / "best.ckpt", folder / "last.ckpt"
        self.lowest = self.latest = math.inf
        self.losses: list[float] = []  # of every validation
        self._validated = False  # whether the weights have a validation that is not yet judged
        self.saves_start = True  # off where that would replace an earlier run's checkpoint with an untrained one

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            for leftover in self.last.parent.glob(".partial-*"):  # from a kill during a write
                leftover.unlink(missing_ok=True)
        if trainer.global_step == 0 and self.saves_start:  # so that even a first epoch can be interrupted and resumed
            trainer.save_checkpoint(self.last, weights_only=False)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning steps a schedule that watches the loss after the checkpoint is saved, so a resume lacks a step."""
        epochs = trainer.current_epoch
        for config in trainer.lr_scheduler_configs if self.latest < math.inf else ():
            scheduler: Any = config.scheduler
            if config.reduce_on_plateau and config.monitor == "val/loss" and scheduler.last_epoch == epochs - 1:
                scheduler.step(self.latest)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        """After a validation within an epoch, this is the last moment at which the weights are those that it scored."""
        if self._validated and self._is_best(trainer):
            trainer.save_checkpoint(self.best, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # Lightning validates a cut epoch only when it is asked to stop

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_best(trainer):
            self.save_both(trainer)
        else:
            trainer.save_checkpoint(self.last, weights_only=False)

    def _is_best(self, trainer: Trainer) -> bool:
        self.latest = loss = float(trainer.callback_metrics.get("val/loss", math.inf))
        self.losses += [loss] * self._validated
        self._validated = False
        if best := trainer.strategy.broadcast(loss < self.lowest or self.lowest == math.inf or not self.best.exists()):
            self.lowest = loss
        return best

    def still_improving(self, trainer: Trainer) -> bool | None:
        """Whether the last quarter of the validations clearly lowered the best loss, in a run that used its budget."""
        if not (earlier := self.losses[: -max(1, len(self.losses) // 4)]):
            return None
        stopped = any(each.stopped_epoch for each in trainer.early_stopping_callbacks)
        return not stopped and min(self.losses) < min(earlier) - _CLEAR_GAIN * abs(min(earlier))

    def save_both(self, trainer: Trainer) -> None:
        """Best comes first: a kill in between leaves a `last.ckpt` that will earn this `best.ckpt` again."""
        trainer.save_checkpoint(self.best, weights_only=False)
        if trainer.is_global_zero:
            with atomic(self.last) as scratch:
                shutil.copyfile(self.best, scratch)

    def state_dict(self) -> dict[str, Any]:
        return {"lowest": self.lowest, "latest": self.latest, "losses": self.losses}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lowest, self.latest = state_dict["lowest"], state_dict.get("latest", math.inf)
        self.losses = list(state_dict.get("losses", ()))

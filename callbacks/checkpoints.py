"""A run's two checkpoints."""

import math
import shutil
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from datamodules.storage import atomic


class BestAndLast(Checkpoint):
    """Keeps `last.ckpt` from the latest epoch's end, and `best.ckpt` from the lowest source validation loss.

    Unlike ModelCheckpoint it serialises once an epoch and holds no paths, so a run may be moved and resumed.
    """

    def __init__(self, folder: Path) -> None:
        self.best, self.last = folder / "best.ckpt", folder / "last.ckpt"
        self.lowest = math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            for leftover in self.last.parent.glob(".partial-*"):  # from a kill during a write
                leftover.unlink(missing_ok=True)
        if not trainer.strategy.broadcast(self.best.exists()):
            self.lowest = math.inf
        if trainer.global_step == 0:  # so that even a first epoch can be interrupted and resumed
            trainer.save_checkpoint(self.last, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # Lightning validates a cut epoch only when it is asked to stop

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = float(trainer.callback_metrics.get("val/loss", math.inf))
        if loss < self.lowest or self.lowest == math.inf:
            self.lowest = loss
            self.save_both(trainer)
        else:
            trainer.save_checkpoint(self.last, weights_only=False)

    def save_both(self, trainer: Trainer) -> None:
        """Best comes first: a kill in between leaves a `last.ckpt` that will earn this `best.ckpt` again."""
        trainer.save_checkpoint(self.best, weights_only=False)
        if trainer.is_global_zero:
            with atomic(self.last) as scratch:
                shutil.copyfile(self.best, scratch)

    def state_dict(self) -> dict[str, Any]:
        return {"lowest": self.lowest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lowest = state_dict["lowest"]

"""The time that a run has spent on training."""

import time
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer


def clocks() -> np.ndarray:
    """The wall clock and this process's CPU clock, in seconds."""
    return np.array([time.perf_counter(), time.process_time()])


class TrainingClock(Callback):
    """Counts wall and CPU seconds. Checkpoints carry the count, so that a resumed run includes its earlier parts."""

    def start(self, spent: np.ndarray) -> None:
        self.started = clocks() - spent

    def read(self) -> dict[str, float]:
        return dict(zip(("seconds", "cpu_seconds"), (clocks() - self.started).round(2).tolist(), strict=True))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["clock"] = self.read()

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn == "fit" and (earlier := checkpoint.get("clock")):
            self.started -= [earlier["seconds"], earlier["cpu_seconds"]]

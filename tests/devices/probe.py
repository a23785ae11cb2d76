"""Callbacks that watch a run on an accelerator."""

from pathlib import Path
from typing import ClassVar

from lightning.pytorch import Callback

from tests.devices import standin
from tests.devices.tensor import STATE


class OnAccelerator(Callback):
    """Installs the stand-in, with MPS's rules, if that is the accelerator. Writes down where each test ran."""

    def __init__(self, accelerator: str, record: str):
        self.record = Path(record)
        if accelerator == standin.NAME:
            standin.install()
            STATE.mps = True

    def on_test_start(self, trainer, pl_module):
        with self.record.open("a") as file:
            print(pl_module.device.type, file=file)


class SyncsByStep(Callback):
    """Lists the syncs from the start of each training step to that of the next, so nothing in between is missed."""

    steps: ClassVar[list[list[str]]] = []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        STATE.syncs = []
        self.steps.append(STATE.syncs)

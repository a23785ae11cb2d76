"""Parts that let a test see inside a run, or break it."""

import os
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Callback

from lightning_app.main import main
from tests.own_model import Linear


class SaveEachRank(Callback):
    """Saves each rank's weights as <prefix>-<start or end>-<rank>.pt."""

    def __init__(self, prefix: str = "weights"):
        self.prefix = prefix

    def save(self, trainer, model, moment):
        weights = {name: weight.detach() for name, weight in model.named_parameters()}
        torch.save(weights, f"{self.prefix}-{moment}-{trainer.global_rank}.pt")

    def on_train_start(self, trainer, pl_module):
        self.save(trainer, pl_module, "start")

    def on_train_end(self, trainer, pl_module):
        self.save(trainer, pl_module, "end")


class Noisy(Linear):
    """A model whose training draws random numbers."""

    def forward(self, batch):
        return super().forward(batch) + self.training * torch.randn(1)


def run_command(arguments, stall):
    """Run the command as a process's whole job. With `stall`, stop for good halfway through its second write."""
    writes, write_bytes = [], Path.write_bytes

    def stalling(path, content):
        writes.append(path)
        if len(writes) < 2:
            return write_bytes(path, content)
        write_bytes(path, content[: len(content) // 2])
        Path(f"stalled-{os.getpid()}").touch()
        return time.sleep(600)

    if stall:
        Path.write_bytes = stalling
    with open("stderr.txt", "w") as sys.stderr:
        sys.exit(main(arguments))

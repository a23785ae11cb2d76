"""Callbacks that let a test see inside a run."""

import torch
from lightning.pytorch import Callback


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

"""Callbacks that change what a model trains on."""

import numpy as np
from lightning.pytorch import Callback

from datamodules.batch import Batch
from datamodules.stored.arguments import Recorded
from models.core.model import Model


class BatchTransform(Recorded, Callback):
    """Replaces each training batch, for any model. Several run in the order of the callbacks."""

    def transform(self, batch: Batch, model: Model, rng: np.random.Generator) -> Batch:
        """The batch to train on. `rng` depends on the run's seed, the epoch, the batch and the rank alone."""
        raise NotImplementedError

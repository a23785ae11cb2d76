"""Callbacks that change what a model trains on."""

from typing import TYPE_CHECKING

import numpy as np
from lightning.pytorch import Callback

from datamodules.batch import Batch
from datamodules.stored.arguments import Recorded

if TYPE_CHECKING:
    from models.forecaster import Forecaster


class BatchTransform(Recorded, Callback):
    """Replaces each training batch, for any model. Several run in the order of the callbacks."""

    def transform(self, batch: Batch, model: "Forecaster", rng: np.random.Generator) -> Batch:
        """The batch to train on. `rng` depends on the run's seed, the epoch, the batch and the rank alone."""
        raise NotImplementedError

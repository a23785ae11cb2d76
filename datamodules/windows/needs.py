"""What a model and its callbacks ask of the data. They declare it, and `NetworkDataModule.meet` supplies it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.info import DataInfo
from datamodules.windows.gather import Extra, Windows

Sampler = Callable[[Windows, np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True, eq=False)
class Needs:
    """What the batches must hold, beyond a window's history and target.

    Attributes:
        extras: Further inputs in every batch.
        evaluation_extras: Further inputs in the batches of validation, testing and prediction alone.
        sampler: Chooses a training batch's origins. It gets the training windows, the origins that shuffling chose
            and a seeded generator, and is called just before the batch's update.
        trained_on: What a model that is built already was built for. The data is then read as that model needs it.
        sampled_nodes: Train on so many nodes at a time, with their neighbours, and not on the whole graph.
        companions: `[node, any]`, further nodes that such a sample holds beside each drawn one.
        learns: Whether the model took anything from its training rows, which a backtest then leaves out.
    """

    extras: Sequence[Extra] = ()
    evaluation_extras: Sequence[Extra] = ()
    sampler: Sampler | None = None
    trained_on: DataInfo | None = None
    sampled_nodes: int | None = None
    companions: np.ndarray | None = None
    learns: bool = True

    @property
    def all_extras(self) -> list[Extra]:
        """Both kinds, each once: what a batch holds outside training."""
        return list(dict.fromkeys([*self.extras, *self.evaluation_extras]))

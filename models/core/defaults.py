"""The settings that a model prefers to be trained with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

from datamodules.stored.arguments import plain

SearchSpace = Mapping[str, Any]
"""What `tune` searches by default: for each flag, a list of choices or a range."""

LENGTHS = ("max_epochs", "max_steps")
DECAYS = [0.0, 1e-5, 1e-4, 1e-3]  # choices of weight decay for Adam


def log_range(low: float, high: float) -> dict[str, Any]:
    """A range of a search space in which each order of magnitude is as likely."""
    return {"low": low, "high": high, "log": True}


@dataclass(frozen=True)
class RunDefaults:
    """What `fit` starts from for one class of model, however it is named. Configs and flags win over it.

    Attributes:
        trainer: Arguments of Lightning's Trainer, such as `max_steps`.
        data: Arguments of NetworkDataModule, such as `batch_size`.
        options: Other flags of `fit`, such as `patience`.
        callbacks: Those that it trains with, as classes or as in a config. Once they are listed, flags can set them.
        with_a_length: Arguments of the model where the user sets the length of training.
    """

    trainer: Mapping[str, Any] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    callbacks: Sequence[type | Mapping[str, Any]] = ()
    with_a_length: Mapping[str, Any] = field(default_factory=dict)

    def config(self, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The same in the form of a config file.

        Where the Trainer arguments that are `given` raise one of two limits on the run's length, the other is lifted.
        It would end the run as before.
        """
        trainer = {**self.trainer, **({"callbacks": self.callbacks} if self.callbacks else {})}
        for raised, other in permutations(LENGTHS) if trainer.keys() >= set(LENGTHS) else ():
            if (value := str((given or {}).get(raised))).isdecimal() and int(value) > self.trainer[raised]:
                trainer[other] = -1
        return plain({"trainer": trainer, "data": self.data, **self.options})

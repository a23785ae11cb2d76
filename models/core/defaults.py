"""The settings that a model prefers to be trained with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class RunDefaults:
    """What `fit` starts from for one class of model, however it is named. Configs and flags win over it.

    Attributes:
        trainer: Arguments of Lightning's Trainer, such as `max_steps`.
        data: Arguments of NetworkDataModule, such as `batch_size`.
        options: Other flags of `fit`, such as `patience`.
    """

    trainer: Mapping[str, Any] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def config(self) -> dict[str, Any]:
        """The same in the form of a config file."""
        return {"trainer": dict(self.trainer), "data": dict(self.data), **self.options}

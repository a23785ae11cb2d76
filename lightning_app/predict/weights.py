"""The trained model behind a Predictor."""

import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch

from datamodules.datamodule import NetworkDataModule
from datamodules.machine.memory import memory_explained
from lightning_app.run.folder import RunFolder
from lightning_app.run.isolation import own_random_state
from lightning_app.run.options import PredictOptions
from lightning_app.run.stages import with_stages
from lightning_app.shadowing import working_folder_importable
from models.core.checkpoint import Checkpoint, read_checkpoint, rebuild_model, restore_weights
from models.core.stages import Stage
from models.forecaster import Forecaster


@dataclass(eq=False)
class Weights:
    """A built model with its checkpoint.

    Attributes:
        module: The model, in evaluation mode.
        checkpoint: Its checkpoint's contents.
        path: That checkpoint's file.
        own_stages: Makes new copies of the stages that the checkpoint may be unable to rebuild.
        lock: Held while the model forecasts, since it may keep state meanwhile.
    """

    module: Forecaster
    checkpoint: Checkpoint
    path: Path
    own_stages: Callable[[], Sequence[Stage]] = tuple
    lock: AbstractContextManager[Any] = field(default_factory=threading.Lock)

    @classmethod
    def of(cls, model: Any) -> Self:
        """From a `TrainedModel`, a checkpoint's path or a run's folder."""
        if not isinstance(model, str | Path):
            return model if isinstance(model, cls) else model.weights()
        checkpoint = read_checkpoint(path := RunFolder.checkpoint_at(Path(model)).absolute())
        with own_random_state(), working_folder_importable(), memory_explained():
            restore_weights(module := rebuild_model(Forecaster, checkpoint, path), checkpoint, path)
        return cls(module.eval(), checkpoint, path)

    @cached_property
    def digest(self) -> str:
        """The same for any copy of the checkpoint, and another after a refit."""
        data, digest = self.checkpoint["shiftcast"]["data"], hashlib.sha256(type(self.module).__name__.encode())
        fitted = {name: data.get(name) for name in ("nodes", "history", "horizon", "node_mean", "statistics", "learnt")}
        for part in _parts([self.module.state_dict(), fitted]):
            digest.update(part)
        return digest.hexdigest()

    def stages(self, options: PredictOptions) -> list[Stage]:
        with working_folder_importable():
            return [x for x in with_stages(self.own_stages(), options, self.checkpoint) if isinstance(x, Stage)]

    def data(self, **settings: Any) -> NetworkDataModule:
        """The data module of training, without its split and with some other settings."""
        return NetworkDataModule.restored(self.checkpoint, self.path, **{"split": None} | settings)


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, torch.Tensor):
        yield value.detach().cpu().to_dense().contiguous().flatten().view(torch.uint8).numpy().tobytes()
    elif isinstance(value, dict | list):
        for each in value.items() if isinstance(value, dict) else enumerate(value):
            yield repr(each[0]).encode()
            yield from _parts(each[1])
    else:
        yield repr(value).encode()

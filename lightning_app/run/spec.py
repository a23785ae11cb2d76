"""A run's typed settings, which the command builds from its flags and the Python API from keyword arguments."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from datamodules.datamodule import NetworkDataModule
from lightning_app.run.options import RunOptions
from lightning_app.run.trainer import TRAINER_DEFAULTS
from models.core.checkpoint import Checkpoint
from models.core.stages import Stage
from models.forecaster import Forecaster


@dataclass(frozen=True, eq=False)
class RunSpec:
    """Everything that decides what a run does.

    Attributes:
        model: The model. It is trained in place.
        data: Its data.
        options: The run's own flags.
        trainer: Arguments of the Trainer. A forecast with none uses no Trainer.
        ckpt_path: A checkpoint to resume, test or forecast from, or a run's folder for its final or else its best one.
        checkpoint: That checkpoint's contents, where they have been read already.
        stages: For a forecast, stages of the caller's own that the checkpoint may be unable to rebuild.
        parsed: The config that these objects were built from, if any.
        notes: Sentences to show the user at the start.
        config_files: The files that the settings came from.
    """

    model: Forecaster
    data: NetworkDataModule
    options: RunOptions
    trainer: dict[str, Any]
    ckpt_path: str | None = None
    checkpoint: Checkpoint | None = None
    stages: Sequence[Stage] = ()
    parsed: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    config_files: Sequence[Path] = ()

    @property
    def trainer_settings(self) -> dict[str, Any]:
        """The Trainer's arguments, over Shiftcast's defaults and the model's."""
        return {**TRAINER_DEFAULTS, **self.model.run_defaults.trainer, **self.trainer}

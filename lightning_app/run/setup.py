"""A run's settings and its state, apart from the commands that `Run` carries out on them."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from lightning_app.cluster.ranks import Ranks
from lightning_app.report.console import Console
from lightning_app.run.config import run_config
from lightning_app.run.folder import RunFolder
from lightning_app.run.spec import RunSpec
from models.core.checkpoint import Checkpoint, read_checkpoint, restore_weights


@dataclass(frozen=True)
class RunPlan:
    """What rank 0 decides for all ranks, before anything is written.

    Attributes:
        folder: The run's folder.
        record: What the run's checkpoints hold under "run", by which the same command knows them.
        continues: Whether the work in the folder is this run's own.
        resume: The folder's last checkpoint, where the run goes on from it unasked.
        trained: Whether training has ended already.
        finished: Whether an earlier attempt of this job did all the work.
        replaces: Whether the folder holds results, which stay until this run has its own.
        saved_at: The folder's, at the start.
    """

    folder: RunFolder
    record: dict[str, Any]
    continues: bool = False
    resume: Path | None = None
    trained: bool = False
    finished: bool = False
    replaces: bool = False
    saved_at: int = 0

    @property
    def note(self) -> str | None:
        """What to tell a user who has not asked to resume."""
        if self.finished:
            return f"This job finished the run in {self.folder.path} before it was requeued, so nothing is left to do."
        if self.resume is None:
            return None
        return (
            f"Resuming the unfinished run in {self.folder.path}, which has the same settings and readings"
            + (". Its training had ended." if self.trained else ", from its last checkpoint.")
            + f" To start anew, delete {self.folder.checkpoints}."
        )


class RunSetup:
    """What a command works with: the model, the data, the settings and the checkpoint, and then its folder."""

    trainer: Trainer
    plan: RunPlan
    held: ExitStack  # what a command keeps until it ends
    config: dict[str, Any]

    def __init__(self, spec: RunSpec, console: Console | None = None) -> None:
        model, data, options, ckpt_path = spec.model, spec.data, spec.options, spec.ckpt_path
        self.spec, self.model, self.data, self.options = spec, model, data, options
        self.trainer_settings = spec.trainer_settings
        self.config = run_config(model, data, options, self.trainer_settings, spec.parsed)
        self.name = f"{type(model).__name__}-{data.title.partition('.')[0]}"  # of a folder under runs/
        self.console, self.notes = console or Console(), list(spec.notes)
        self.labels: dict[str, str] = {}  # for wandb, of a run that is one of many; see `dashboard.labels`
        self.resume_with: str | None = None  # what to tell a user who stops it, where that is not `fit --ckpt_path`
        to_forecast = data.named_split is None and not self.trainer_settings.get("fast_dev_run")
        self.refits = to_forecast and self.keeps_checkpoints if options.refit is None else options.refit
        self.names_run = ckpt_path is not None and Path(ckpt_path).is_dir()
        self.open_checkpoint(ckpt_path and str(RunFolder.checkpoint_at(Path(ckpt_path))), spec.checkpoint)

    @cached_property
    def ranks(self) -> Ranks:
        return Ranks(self.trainer_settings)

    @property
    def is_rank_zero(self) -> bool:
        return self.ranks.rank == 0

    @property
    def keeps_checkpoints(self) -> bool:
        return self.trainer_settings.get("enable_checkpointing") is not False

    @property
    def folder(self) -> RunFolder:
        return self.plan.folder

    def open_checkpoint(self, path: str | None, contents: Checkpoint | None = None) -> None:
        """Take the weights of a checkpoint to resume, test or forecast from."""
        self.ckpt_path, self.checkpoint = path, contents or (read_checkpoint(path) if path else None)
        earlier = RunFolder.of_checkpoint(Path(path)) if path else None
        self.earlier = earlier if earlier and earlier.has_our_config() else None  # not any folder's `checkpoints`
        if self.checkpoint is not None:
            restore_weights(self.model, self.checkpoint, path)

"""A run's Trainer: its defaults, the settings that are refused, and its failures in words."""

import logging
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, RichProgressBar
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from callbacks.training.lightning_internals import leave_signals_and_resuming_to_us
from datamodules.errors import UserError
from lightning_app.cluster.job import job_environment
from lightning_app.cluster.signals import INTERRUPTED, Stopped, handling, signal_launched
from lightning_app.run.checkpoint_io import SafeCheckpointIO
from models.core.distributed import rank_count

TRAINER_DEFAULTS = {
    "max_epochs": 100,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "inference_mode": False,  # some models calibrate by gradient descent while they forecast
}


class _ProgressBar(RichProgressBar):
    """Follows training ten times a second, and not at every step."""

    _shown = 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (now := time.monotonic()) > self._shown + 0.1 or batch_idx + 1 == trainer.num_training_batches:
            self._shown = now
            super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)


class _NoProfiler(PassThroughProfiler):
    """Lightning's own makes a generator for every call of a hook."""

    def profile(self, action_name: str) -> Any:
        return nullcontext()


def make_trainer(settings: dict[str, Any], callbacks: list[Callback], trains: bool) -> Trainer:
    """A Trainer with these callbacks alone, which reads and writes checkpoints safely."""
    if str(precision := settings.get("precision")) in ("16-true", "bf16-true", "64-true", "64"):
        raise UserError(
            f"--trainer.precision {precision} would convert the readings themselves",
            "use 32-true, bf16-mixed or 16-mixed",
        )
    if re.search("spawn|fork|notebook", str(settings.get("strategy"))):
        raise UserError("this strategy would leave the scores in its child processes", "use --trainer.strategy ddp")
    if 0 in (settings.get("limit_test_batches"), settings.get("limit_predict_batches")):
        raise UserError("a limit of 0 batches leaves nothing to do", "to skip the test, use --test_after_fit false")
    plugins = [*listed(settings.get("plugins")), SafeCheckpointIO()]
    given = [*plugins, getattr(settings.get("strategy"), "cluster_environment", None)]
    if not any(isinstance(each, ClusterEnvironment) for each in given):
        plugins += job_environment()
    settings = settings | {"callbacks": callbacks, "plugins": plugins}
    if not trains:
        settings["enable_checkpointing"] = False
        settings["callbacks"] = [each for each in callbacks if not isinstance(each, Checkpoint)]
    if settings.get("enable_progress_bar") is not False and not any(isinstance(x, ProgressBar) for x in callbacks):
        settings["callbacks"] = [*settings["callbacks"], _ProgressBar()]
    settings["profiler"] = settings.get("profiler") or _NoProfiler()
    try:
        trainer = Trainer(**settings)
    except Exception as error:  # the Trainer reports wrong flags with several kinds of exception
        raise UserError(str(error).strip(), "change the --trainer flags") from error
    leave_signals_and_resuming_to_us(trainer)
    rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]  # a task of srun may be a run of its own
    return trainer


def listed(value: Any) -> list[Any]:
    """A Trainer argument that may be one thing, several or none."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its warnings that do not apply."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        with warnings.catch_warnings():
            for logger in levels:
                logger.setLevel(logging.WARNING)
            warnings.filterwarnings("ignore", category=PossibleUserWarning)  # advice on DataLoaders, which are not used
            warnings.filterwarnings(
                "ignore", "Be aware that when using `ckpt_path`"
            )  # tests need no training callbacks
            warnings.filterwarnings("ignore", r".*LeafSpec")  # between Lightning and torch
            warnings.filterwarnings(
                "ignore", r"\s*(By default only one Jsonargparse|Changing class_path)"
            )  # of version 5
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def wrong_flags_explained() -> Iterator[None]:
    """Report the settings that a Trainer refuses only once it runs."""
    try:
        yield
    except (MisconfigurationException, ValueError) as error:
        if isinstance(error, ValueError) and "val_check_interval" not in str(error):
            raise
        raise UserError(str(error), "change the --trainer flags") from error


@contextmanager
def interruptions_explained(resume: Callable[[], str | None]) -> Iterator[None]:
    """After Ctrl-C, SIGTERM or the death of another rank, give the command that `resume`s the run, if there is one."""
    try:
        with handling(signal.SIGINT, signal.getsignal(signal.SIGINT)):  # Lightning ignores it after the first
            yield
    except RuntimeError as error:
        if not lost_contact(error):
            raise
        raise UserError(
            f"rank {torch.distributed.get_rank()} lost contact with another rank, which died or was killed",
            "look for that rank's error or a lack of memory"
            + (f", then resume with `{how}`" if (how := resume()) else ""),
        ) from error
    except (SystemExit, KeyboardInterrupt) as stop:
        interrupted = any(isinstance(each, KeyboardInterrupt) for each in (stop, stop.__context__))
        if not (interrupted or isinstance(stop, Stopped)):
            raise
        if rank_zero_only.rank == 0 and (how := resume()):  # type: ignore[attr-defined]
            print(f"\nStopped. Resume from the last finished epoch with:\n  {how}", file=sys.stderr)
        if isinstance(stop, Stopped):
            raise
        signal_launched(getattr(signal, "SIGKILL", signal.SIGTERM))
        raise SystemExit(INTERRUPTED) from None


def lost_contact(error: RuntimeError) -> bool:
    """Whether an error comes from the end of another rank."""
    lost = isinstance(error, torch.distributed.DistError) or re.search("by peer|Broken pipe", str(error))
    return bool(lost) and rank_count() > 1

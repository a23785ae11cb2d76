"""A run's Trainer: its defaults, the settings that are refused, and its failures in words."""

import logging
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from datamodules.errors import UserError
from lightning_app.checkpoint import SafeCheckpointIO

TRAINER_DEFAULTS = {
    "max_epochs": 100,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "inference_mode": False,  # some models calibrate by gradient descent while they forecast
}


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
    settings = settings | {"callbacks": callbacks, "plugins": [*listed(settings.get("plugins")), SafeCheckpointIO()]}
    if not trains:
        settings["enable_checkpointing"] = False
        settings["callbacks"] = [each for each in callbacks if not isinstance(each, Checkpoint)]
    try:
        return Trainer(**settings)
    except Exception as error:  # the Trainer reports wrong flags with several kinds of exception
        raise UserError(str(error).strip(), "change the --trainer flags") from error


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
def interruptions_explained(trainer: Trainer, last: Path, resume: str | None = None) -> Iterator[None]:
    """After Ctrl-C, SIGTERM or the death of another rank, say how to go on from the checkpoint `last`."""
    resume = resume or f"shiftcast fit --ckpt_path {shlex.quote(str(last))}"
    try:
        yield
    except RuntimeError as error:
        lost = isinstance(error, torch.distributed.DistError) or re.search("by peer|Broken pipe", str(error))
        if trainer.world_size == 1 or not lost:
            raise
        raise UserError(
            f"rank {trainer.global_rank} lost contact with another rank, which died or was killed",
            f"look for that rank's error or a lack of memory, then resume with `{resume}`",
        ) from error
    except (SystemExit, KeyboardInterrupt):
        if trainer.is_global_zero and last.exists():
            print(f"\nStopped. Resume from the last finished epoch with:\n  {resume}", file=sys.stderr)
        raise SystemExit(143 if trainer.received_sigterm else 130) from None

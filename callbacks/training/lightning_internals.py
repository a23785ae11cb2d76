"""All that relies on Lightning's private names and on the layout of its loops' state.

It has no public way to do these things. pyproject.toml bounds its version by what the tests of this file cover.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from lightning.pytorch.trainer.connectors.signal_connector import _SignalConnector

_STEP_HOOKS = ["on_train_batch_start", "on_train_batch_end", "on_before_backward", "on_after_backward"]
_STEP_HOOKS += ["on_before_zero_grad", "on_before_optimizer_step"]


class _NoSignals(_SignalConnector):
    """Lightning's handlers exchange tensors and save a checkpoint in the middle of a step. A run has its own."""

    def register_signal_handlers(self) -> None:
        pass


class _NamedCheckpointsOnly(_CheckpointConnector):
    """Under SLURM, Lightning would load any hpc_ckpt_*.ckpt of the run's folder or the working one, unasked."""

    _hpc_resume_path = None


def leave_signals_and_resuming_to_us(trainer: Trainer) -> None:
    trainer._signal_connector, trainer._checkpoint_connector = _NoSignals(trainer), _NamedCheckpointsOnly(trainer)


@contextmanager
def empty_hooks_skipped(trainer: Trainer, model: LightningModule) -> Iterator[None]:
    """Lightning passes over a hook that is None. Calling all the empty ones takes half as long as a small step."""
    owners = [(model, LightningModule), *((each, Callback) for each in trainer.callbacks)]  # type: ignore[attr-defined]
    empty = [
        (owner, name)
        for owner, base in owners
        for name in _STEP_HOOKS
        if name not in vars(owner) and getattr(type(owner), name) is getattr(base, name)
    ]
    for owner, name in empty:
        vars(owner)[name] = None
    try:
        yield
    finally:
        for owner, name in empty:
            del vars(owner)[name]


def epochs_done(checkpoint: dict[str, Any]) -> int:
    progress = checkpoint.get("loops", {}).get("fit_loop", {}).get("epoch_progress", {})
    return progress.get("current", {}).get("processed", 0)


def close_epoch(checkpoint: dict[str, Any]) -> None:
    """Make a checkpoint from the end of an epoch into one from the start of the next.

    Where `max_steps` is set, Lightning would go through that end again and count it twice, and so train one epoch less.
    """
    loop = checkpoint.get("loops", {}).get("fit_loop", {})
    epochs = loop.get("epoch_progress", {})
    if not (epochs and epochs["total"]["processed"] > epochs["total"]["completed"]):
        return
    for counts in epochs.values():
        counts["processed"] = counts["completed"] = counts["started"]
    for batches in (loop[f"epoch_loop.{part}batch_progress"] for part in ("", "val_loop.")):
        batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}


def has_ended(trainer: Trainer) -> bool:
    """Whether no update follows. Lightning's own `done` would change its count of epochs."""
    epochs, steps = trainer.fit_loop.epoch_progress.state_dict()["current"]["processed"], trainer.global_step
    most_epochs = -1 if trainer.max_epochs is None else trainer.max_epochs
    may_stop = epochs >= (trainer.min_epochs or 0) and steps >= (trainer.min_steps or 0)
    return 0 <= most_epochs <= epochs or 0 <= trainer.max_steps <= steps or bool(trainer.should_stop and may_stop)

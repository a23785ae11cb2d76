"""Resuming with other flags. Lightning would let the checkpoint's saved state beat them."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from callbacks.evaluation.findings import data_of
from callbacks.training.lightning_internals import close_epoch
from datamodules.errors import UserError
from models.core.checkpoint import describe
from models.core.settings import differ


class ResumeWithNewSettings(Callback):
    """Edits a checkpoint's training state, as it is loaded, to agree with the run's present settings.

    Args:
        config: The run's config. By default, that of its model and data.
    """

    def __init__(self, config: dict[str, Any] | None = None) -> None:
        self.config = config

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn != "fit":
            return
        then, now = checkpoint["shiftcast"]["config"], self.config
        now = now or {"model": describe(pl_module)[0], "data": data_of(trainer).config()}
        earlier, present = (config["model"].get("init_args", {}) for config in (then, now))
        if changed := [
            key for key in ("optimizer", "scheduler", "weight_decay") if differ(earlier.get(key), present.get(key))
        ]:
            raise UserError(
                f"a resumed run cannot change its {changed[0]}", f"leave out --model.{changed[0]}, or fit anew"
            )
        if (rate := earlier.get("learning_rate")) and rate != pl_module.learning_rate:
            _scale_rates(checkpoint, pl_module.learning_rate / rate)

        close_epoch(checkpoint)
        states = checkpoint["callbacks"]
        if stopper := trainer.early_stopping_callback:
            states.get(stopper.state_key, {})["patience"] = stopper.patience
        same_data = torch.equal(
            *(x.cpu() for x in (checkpoint["shiftcast"]["data"]["mean"], data_of(trainer).prepared.info.mean))
        )
        scoring = ("split", "stride", "origin_time")
        same_scoring = not any(differ(then["data"].get(key), now["data"].get(key)) for key in scoring)
        if not (same_data and same_scoring and not differ(earlier.get("loss"), present.get("loss"))):
            for key in [key for key in states if key.startswith(("BestAndLast", "EarlyStopping", "ShiftMonitor"))]:
                del states[key]  # the lowest loss and the ranges so far belong to another task


def _scale_rates(checkpoint: dict[str, Any], factor: float) -> None:
    for group in (group for state in checkpoint["optimizer_states"] for group in state["param_groups"]):
        group |= {key: group[key] * factor for key in ("lr", "initial_lr") if key in group}
    for state in checkpoint["lr_schedulers"]:
        state |= {key: [rate * factor for rate in state[key]] for key in ("base_lrs", "_last_lr") if key in state}

"""Resuming with other flags. Lightning would let the checkpoint's saved state beat them."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from callbacks.findings import data_of
from datamodules.errors import UserError


class ResumeWithNewSettings(Callback):
    """Edits a checkpoint's training state, as it is loaded, to agree with the run's present settings."""

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.testing:
            return
        then, now = checkpoint["shiftcast"]["config"], pl_module.run_config
        earlier, present = (config["model"].get("init_args", {}) for config in (then, now))
        if changed := [
            key for key in ("optimizer", "scheduler", "weight_decay") if earlier.get(key) != present.get(key)
        ]:
            raise UserError(
                f"a resumed run cannot change its {changed[0]}", f"leave out --model.{changed[0]}, or fit anew"
            )
        if (rate := earlier.get("learning_rate")) and rate != pl_module.learning_rate:
            _scale_rates(checkpoint, pl_module.learning_rate / rate)

        states = checkpoint["callbacks"]
        if stopper := trainer.early_stopping_callback:
            states.get(stopper.state_key, {})["patience"] = stopper.patience
        same_data = torch.equal(
            *(x.cpu() for x in (checkpoint["shiftcast"]["data"]["mean"], data_of(trainer).prepared.info.mean))
        )
        same_scoring = all(then["data"].get(key) == now["data"].get(key) for key in ("split", "stride"))
        if not (same_data and same_scoring and earlier.get("loss") == present.get("loss")):
            for key in [key for key in states if key.startswith(("BestAndLast", "EarlyStopping", "ShiftMonitor"))]:
                del states[key]  # the lowest loss and the ranges so far belong to another task


def _scale_rates(checkpoint: dict[str, Any], factor: float) -> None:
    for group in (group for state in checkpoint["optimizer_states"] for group in state["param_groups"]):
        group |= {key: group[key] * factor for key in ("lr", "initial_lr") if key in group}
    for state in checkpoint["lr_schedulers"]:
        state |= {key: [rate * factor for rate in state[key]] for key in ("base_lrs", "_last_lr") if key in state}

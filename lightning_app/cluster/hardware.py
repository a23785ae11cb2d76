"""A run's device: whether it is ours to choose, its record, and which stored settings hold on this machine."""

import os
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from lightning_app.cluster.job import job_shape
from models.core.checkpoint import Checkpoint
from models.training.step import StepEngine

_HARDWARE = {"accelerator", "devices", "num_nodes", "strategy", "sync_batchnorm"}


def leaves_a_gpu_open(trainer: dict[str, Any]) -> bool:
    """Whether these settings would take a GPU without asking for one, or for anything that suits only a GPU."""
    usual = {"accelerator": "auto", "devices": "auto", "strategy": "auto", "num_nodes": 1, "precision": "32-true"}
    named = {key for key, value in usual.items() if trainer.get(key) not in (None, value)}
    named -= {"devices"} if str(trainer.get("devices")) == "1" else set()
    return not (named or job_shape()) and (CUDAAccelerator.is_available() or MPSAccelerator.is_available())


def described(trainer: Trainer, steps: StepEngine) -> dict[str, Any]:
    """What a run was computed on, and how, for metrics.json."""
    device = trainer.strategy.root_device
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    how = {"tf32": steps.uses_tf32(device), "compiled": steps.compile, "replayed_steps": steps.replayed}
    return {"device": name, "devices": trainer.world_size, "precision": trainer.precision, **how}


def for_this_machine(
    trainer: dict[str, Any], checkpoint: Checkpoint, accelerator: object, fits: bool
) -> tuple[dict[str, Any], list[str]]:
    """A checkpoint's Trainer settings without those of another machine, and notes for the user.

    Args:
        trainer: The stored settings.
        checkpoint: The checkpoint that holds them.
        accelerator: The accelerator that the user names, if any.
        fits: Whether it is to train. Training keeps its devices where it can, since they decide the size of a step.
    """
    then = checkpoint.get("run", {}).get("device") or _implied_device(trainer)
    present = [name for name, kind in (("mps", MPSAccelerator), ("cuda", CUDAAccelerator)) if kind.is_available()]
    now = (present or ["cpu"])[0] if accelerator in (None, "auto", "gpu") else accelerator
    moved = then not in ("cpu", now) and not (then == "gpu" and now != "cpu")
    dropped = _HARDWARE | {"precision"} if moved else set() if fits else _HARDWARE
    if not job_shape() and "NODE_RANK" not in os.environ:
        dropped = dropped | {"num_nodes"}
    kept = {key: value for key, value in trainer.items() if key not in dropped}
    told = [f"{key} {trainer[key]}" for key in trainer if key not in kept and (fits or key == "precision")]
    return kept, [f"The checkpoint is from other hardware, so this run leaves out its {', '.join(told)}."] * bool(told)


def _implied_device(trainer: dict[str, Any]) -> str:
    """For a checkpoint that does not record its device. A CPU takes only a count of devices, and no float16."""
    if (named := trainer.get("accelerator", "auto")) != "auto":
        return str(named)
    devices = str(trainer.get("devices", "auto"))
    on_cpu = (devices == "auto" or devices.isdecimal()) and str(trainer.get("precision")) not in ("16", "16-mixed")
    return "cpu" if on_cpu else "gpu"

"""Which stages a run has: those of its options, those that its checkpoint was saved with, and the user's own."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from lightning.pytorch import Callback

from datamodules.stored.rebuild import find_class, init_args_of, rebuild
from lightning_app.options import RunOptions
from lightning_app.stages import make_stages
from models.core.checkpoint import Checkpoint
from models.core.stages import Stage


def stored_options(checkpoint: Checkpoint) -> dict[str, Any]:
    """The run's options that a checkpoint holds. One from a Trainer of the user's own holds none."""
    config = checkpoint["shiftcast"]["config"]
    return {each.name: config[each.name] for each in fields(RunOptions) if each.name in config}


def with_stages(given: Sequence[Callback], options: RunOptions, checkpoint: Checkpoint | None) -> list[Callback]:
    """Some callbacks and the run's stages, one of each class.

    The stages of `given` come before those of `options`. With a checkpoint, each stage is as it was saved, and has its
    state, unless `options` differ from the checkpoint's own in what concerns it.
    """
    stages: dict[type, Any] = {type(stage): stage for stage in make_stages(options)}
    own = {type(each): each for each in given if isinstance(each, Stage)}
    changed = {}
    if checkpoint is not None:
        before = {type(stage): stage.init_args for stage in make_stages(RunOptions(**stored_options(checkpoint)))}
        changed = {kind: stage for kind, stage in stages.items() if stage.init_args != before.get(kind)}
        if (specs := checkpoint["shiftcast"].get("stages")) is not None:
            saved = {find_class(spec["class_path"], (Stage,), "the checkpoint"): spec for spec in specs}
            stages = {k: own.get(k) or rebuild(k, init_args_of(spec), "the checkpoint") for k, spec in saved.items()}
    replaced = {kind for kind in stages if any(issubclass(theirs, kind) for theirs in own)}
    stages = {kind: stage for kind, stage in stages.items() if kind not in replaced} | own | changed
    for stage in stages.values() if checkpoint is not None else ():
        if state := (checkpoint or {}).get("callbacks", {}).get(stage.state_key):
            stage.load_state_dict(state)
    return [*(each for each in given if not isinstance(each, Stage)), *stages.values()]

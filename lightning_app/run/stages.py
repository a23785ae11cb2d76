"""Which stages a run has: those of its options, those that its checkpoint was saved with, and the user's own."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from lightning.pytorch import Callback

from callbacks.online.ensemble import SafetyNet
from callbacks.online.experts import Experts
from callbacks.online.intervals import Intervals
from callbacks.online.monitor import ShiftMonitor
from callbacks.online.paths import JointPaths
from datamodules.errors import UserError
from datamodules.stored.arguments import class_path
from datamodules.stored.guard import is_absent
from datamodules.stored.rebuild import find_class, init_args_of, rebuild
from lightning_app.run.experts import untrained
from lightning_app.run.options import RunOptions
from models.core.checkpoint import Checkpoint
from models.core.stages import Stage


def make_stages(options: RunOptions) -> list[Stage]:
    """Every stage. One that is switched off still learns in validation, so that `test` or `predict` can use it."""
    intervals = Intervals(options.intervals, options.quantiles, options.mean)
    paths = JointPaths(getattr(options, "samples", None), options.exceed, getattr(options, "alarm_chance", None))
    return [SafetyNet(options.blend), intervals, ShiftMonitor(options.monitor), paths]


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
    changed: dict[type, Stage] = {}
    if checkpoint is not None:
        before = {type(stage): stage.init_args for stage in make_stages(RunOptions(**stored_options(checkpoint)))}
        changed = {kind: stage for kind, stage in stages.items() if stage.init_args != before.get(kind)}
        if (specs := checkpoint["shiftcast"].get("stages")) is not None:
            theirs = {class_path(kind) for kind in own}
            saved = (_saved_stage(spec) for spec in specs if spec["class_path"] not in theirs)
            stages = {JointPaths: stages[JointPaths]} | {type(stage): stage for stage in saved}
    if Experts not in own and options.experts != (stored_options(checkpoint) if checkpoint else {}).get("experts"):
        changed[Experts] = Experts([untrained(each) for each in options.experts or ()])
    replaced = {kind for kind in stages if any(issubclass(each, kind) for each in own)}
    stages = {kind: stage for kind, stage in stages.items() if kind not in replaced} | own | changed
    for stage in stages.values() if checkpoint is not None else ():
        if state := (checkpoint or {}).get("callbacks", {}).get(stage.state_key):
            stage.load_state_dict(state)
    return [*(each for each in given if not isinstance(each, Stage)), *stages.values()]


def _saved_stage(spec: dict[str, Any]) -> Stage:
    if is_absent(spec) or spec["unrecorded"]:
        raise UserError(
            f"the model's forecasts go through the stage {spec['class_path']}, which cannot be rebuilt here",
            "work in the folder of its file, or give it again from Python: load(path, stages=[...])",
        )
    return rebuild(find_class(spec["class_path"], (Stage,), "the checkpoint"), init_args_of(spec), "the checkpoint")

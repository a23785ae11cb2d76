"""What a model writes into a checkpoint, and how it is rebuilt from that.

`checkpoint["shiftcast"]` holds `format`, `config` (as config.yaml), `data` (the DataInfo), `stages`, and `unrecorded`:
the model's arguments that are no plain values.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from lightning.pytorch import Callback

from datamodules.datamodule import NetworkDataModule
from datamodules.errors import UserError, some
from datamodules.info import DataInfo
from datamodules.stored.arguments import class_path, plain_items
from datamodules.stored.checkpoint_file import FORMAT, read_checkpoint_file
from datamodules.stored.guard import is_absent
from datamodules.stored.learnt import after_training
from datamodules.stored.rebuild import find_class, init_args_of, rebuild
from models.core.migrations import migrate_checkpoint
from models.core.model import Model
from models.core.stages import Stage

Checkpoint = dict[str, Any]
TRAINING_ONLY = ("optimizer", "scheduler")  # a model forecasts the same without these arguments


def read_checkpoint(file: str | Path | IO[bytes], model: str | None = None) -> Checkpoint:
    """A checkpoint's tensors and plain values, in the present format."""
    return migrate_checkpoint(read_checkpoint_file(file), model)


def describe(model: Model) -> tuple[dict[str, Any], list[str]]:
    """A model as a config's `model` section, and the arguments that this lacks."""
    arguments, unrecorded = plain_items(model.init_args)
    return {"class_path": class_path(type(model)), "init_args": arguments}, unrecorded


def write_record(
    checkpoint: Checkpoint, model: Model, data: NetworkDataModule | None, callbacks: Iterable[Callback]
) -> None:
    """Add the model's record. The config of a run, where one has written it already, is kept."""
    section, unrecorded = describe(model)
    config: dict[str, Any] = {"format": FORMAT, "model": section, "data": data.config() if data else {}}
    config |= checkpoint.get("shiftcast", {}).get("config", {})
    if "hyper_parameters" in checkpoint:  # `save_hyperparameters` in a user's model would put objects there
        checkpoint["hyper_parameters"] = plain_items(checkpoint["hyper_parameters"])[0]
    info, stages = model.info, [each for each in callbacks if isinstance(each, Stage)]
    for other in (each for stage in stages for each in stage.trained_on):
        info = replace(info, learnt=after_training(other, info)["learnt"])
    checkpoint["shiftcast"] = {
        "format": FORMAT,
        "config": config,
        "data": info.state(),
        "stages": [_describe_stage(each) for each in stages],
        "unrecorded": [name for name in unrecorded if name not in init_args_of(config["model"])],
    }


def _describe_stage(stage: Stage) -> dict[str, Any]:
    arguments, unrecorded = plain_items(stage.init_args)
    return {"class_path": class_path(type(stage)), "init_args": arguments, "unrecorded": unrecorded}


def require_recorded(checkpoint: Checkpoint, given: Collection[str], origin: object) -> None:
    """Refuse to rebuild a model without an argument that its checkpoint could not hold."""
    if lacking := [name for name in checkpoint["shiftcast"].get("unrecorded", ()) if name not in given]:
        raise UserError(
            f"the model's argument {some(lacking)} was no plain value, so the checkpoint does not hold it",
            f"give it again from Python, as in load_from_checkpoint(path, {lacking[0]}=...)",
            file=origin,
        )


def rebuild_model(cls: type[Model], checkpoint: Checkpoint, origin: object, /, **given: Any) -> Any:
    """A checkpoint's model, not yet built. Its class is `cls` or a subclass, unless a migration chose another."""
    record = checkpoint["shiftcast"]
    section = record["config"]["model"]
    path = str(section["class_path"])
    ours = {class_path(base) for base in cls.__mro__}
    if path != (written_by := record.get("written_by", path)) and written_by in ours:
        cls = find_class(path, (Model,), origin)
    elif path not in ours and path.rpartition(".")[2] != cls.__name__:  # a class may have moved to another file
        cls = find_class(path, (cls,), origin)
    require_recorded(checkpoint, [*given, *TRAINING_ONLY], origin)
    stored = {k: v for k, v in init_args_of(section).items() if not (k in TRAINING_ONLY and is_absent(v))}
    return rebuild(cls, stored, origin, **given)


def restore_weights(model: Model, checkpoint: Checkpoint, origin: object, strict: bool = True) -> None:
    """Build a model for the checkpoint's task, and give it the checkpoint's weights."""
    try:
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(checkpoint["state_dict"], strict=strict)
    except (RuntimeError, KeyError) as error:
        raise UserError(
            f"its weights do not fit {type(model).__name__} with these settings",
            "leave out the --model flags, configs and arguments that change the model's layers",
            file=origin,
        ) from error


def info_of(checkpoint: Checkpoint) -> DataInfo:
    """What the checkpoint's model was built for."""
    return DataInfo.from_state(checkpoint["shiftcast"]["data"])

"""What a Python caller hands to a run beside its flags: tables, models, loggers, callbacks and other objects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback

from datamodules.errors import UserError
from datamodules.stored.arguments import class_path
from datamodules.stored.guard import is_absent
from datamodules.tables import TABLES, as_table
from lightning_app.cli.config_files import as_flags
from models.core.checkpoint import Checkpoint
from models.forecaster import Forecaster

_GROUPS = ("data", "trainer")


@dataclass(eq=False)
class Objects:
    """The settings that no flag can hold. Each is used as it is, in place of what the configs say.

    Attributes:
        model: A model, or a class of model that cannot be imported by its name.
        model_arguments: Arguments of the model's constructor.
        data: Arguments of the data module.
        trainer: Arguments of the Trainer.
        callbacks: Callbacks to add to those of the configs. They replace any of their class.
        checkpoint: The contents of a checkpoint, in place of `--ckpt_path`.
        defaults: A config that comes before the user's own.
    """

    model: Forecaster | type[Forecaster] | None = None
    model_arguments: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    trainer: dict[str, Any] = field(default_factory=dict)
    callbacks: list[Callback] = field(default_factory=list)
    checkpoint: Checkpoint | None = None
    defaults: dict[str, Any] = field(default_factory=dict)

    @property
    def model_class(self) -> type[Forecaster]:
        assert self.model is not None
        return self.model if isinstance(self.model, type) else type(self.model)


def flatten(options: Mapping[str, Any]) -> dict[str, Any]:
    """Keyword arguments by their flags' names: `data={"horizon": 3}` is "data.horizon". No NumPy scalar is left."""
    flat: dict[str, Any] = {}
    for name, value in options.items():
        if name in _GROUPS and not isinstance(value, Mapping | str | Path):
            raise UserError(f"`{name}` is of the type {type(value).__name__}", f"give its arguments: {name}={{...}}")
        grouped = name in _GROUPS and isinstance(value, Mapping)
        flat |= {f"{name}.{key}": item for key, item in value.items()} if grouped else {name: value}
    tables = {f"data.{name}" for name in TABLES}
    return {name: as_table(x, name[5:]) if name in tables else _from_numpy(x) for name, x in flat.items()}


def separate(options: Mapping[str, Any]) -> tuple[list[str], Objects]:
    """Keyword arguments as flags, and as the objects that no flag can hold."""
    flat, objects, flags = flatten(options), Objects(), {}
    if (model := flat.pop("model", None)) is not None:
        if _is_flag(model):
            flags["model"] = model
        elif not issubclass(model if isinstance(model, type) else type(model), Forecaster):
            raise UserError(f"the model {model!r} is no Forecaster", "give a model's name, its class or an instance")
        elif isinstance(model, type) and not is_absent({"class_path": class_path(model)}):
            flags["model"] = class_path(model)
        else:
            objects.model = model
    for name, value in flat.items():
        group, _, key = name.partition(".")
        if group == "model" and isinstance(objects.model, Forecaster):
            raise UserError(
                f"`{name}` is given with a model that is made already", "give it to the model's constructor"
            )
        if name in ("trainer.callbacks", "trainer.callbacks+") and not _is_flag(value):
            given = value if isinstance(value, list) else [value]
            objects.callbacks += [each for each in given if not _is_flag(each)]
            flags[name] = [each for each in given if _is_flag(each)]
        elif group == "model" and (objects.model is not None or not _is_flag(value)):
            objects.model_arguments[key.removeprefix("init_args.")] = value
        elif _is_flag(value):
            flags[name] = value
        elif group in _GROUPS and "." not in key:
            getattr(objects, group)[key] = value
        else:
            raise UserError(
                f"`{name}` is of the type {type(value).__name__}", "give a number, a text or a list of them"
            )
    return as_flags(flags), objects


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.floating):
        return float(str(value))  # a float32's 0.9, not 0.8999999761581421
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return [_from_numpy(item) for item in value]
    if isinstance(value, np.ndarray):
        return _from_numpy(value[()])
    if isinstance(value, date):
        return str(value)
    return {key: _from_numpy(item) for key, item in value.items()} if isinstance(value, dict) else value


def _is_flag(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_flag, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, bool | int | float | str | Path)

"""What a caller asks of a run: the flags of a command line, or the keyword arguments of a Python call."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from pathlib import Path
from typing import Any, Self

import numpy as np

from datamodules.errors import UserError
from datamodules.settings import DataSettings
from datamodules.stored.arguments import class_path
from datamodules.stored.guard import is_absent
from datamodules.tables import TABLES, as_table
from lightning_app.cli.config_files import GROUPS, by_flag, find_config, flag_value, lineage, split_configs
from models.forecaster import Forecaster

_TABLES = {f"data.{name}" for name in TABLES}
TEXTS = {f"data.{each.name}" for each in fields(DataSettings) if re.search(r"\bstr\b", str(each.type))}


@dataclass(eq=False)
class Given:
    """A caller's own settings, without any default.

    Attributes:
        files: Config files, each after those that it extends.
        flags: The command line's other words.
        values: Keyword arguments that are plain values, by their flags' names. The parser checks them.
        objects: The others, likewise: tables, models, losses, callbacks and so on. Each is used as it is.
    """

    files: list[Path] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, flags: Sequence[str] = (), keywords: Mapping[str, Any] | None = None) -> Self:
        """From a command line, keyword arguments, or both. The keywords win."""
        given, flat = cls(*split_configs(list(flags))), flatten(keywords or {})
        if (config := flat.pop("config", None)) is not None:
            given.files += lineage(find_config(str(config)))
        if given.files and flat.get("data.dataset"):  # in place of a config's own files, which would otherwise win
            flat = {"data.series": None, "data.edges": None} | flat
        given._take_model(flat.pop("model", None))
        for name, value in flat.items():
            given._take(name.replace("model.init_args.", "model."), value)
        return given

    def _take_model(self, model: Any) -> None:
        if _is_plain(model):
            self.values |= {} if model is None else {"model": model}
        elif not issubclass(model if isinstance(model, type) else type(model), Forecaster):
            raise UserError(f"the model {model!r} is no Forecaster", "give a model's name, its class or an instance")
        elif isinstance(model, type) and not is_absent({"class_path": class_path(model)}):
            self.values["model"] = class_path(model)
        else:
            self.objects["model"] = model

    def _take(self, name: str, value: Any) -> None:
        section, _, key = name.partition(".")
        if section == "model" and isinstance(self.objects.get("model"), Forecaster):
            raise UserError(
                f"`{name}` is given with a model that is made already", "give it to the model's constructor"
            )
        if name in ("trainer.callbacks", "trainer.callbacks+") and not _is_plain(value):
            callbacks = value if isinstance(value, list) else [value]
            self.objects.setdefault("trainer.callbacks", []).extend(x for x in callbacks if not _is_plain(x))
            self.values[name] = [each for each in callbacks if _is_plain(each)]
        elif (name in _TABLES and value is not None) or (section == "model" and "model" in self.objects):
            self.objects[name] = value
        elif _is_plain(value):
            self.values[name] = _as_text(value) if name in TEXTS else value
        elif section in ("model", *GROUPS) and "." not in key:
            self.objects[name] = value
        else:
            raise UserError(
                f"`{name}` is of the type {type(value).__name__}", "give a number, a text or a list of them"
            )

    def get(self, name: str, default: Any = None) -> Any:
        """A setting before it is checked, so a flag's is text. Its null is None."""
        value = self.values.get(name, default if (text := flag_value(self.flags, f"--{name}")) is None else text)
        return None if value == "null" else value

    @property
    def names(self) -> set[str]:
        """Of the flags and keyword arguments."""
        flags = (word[2:].partition("=")[0] for word in self.flags if word.startswith("--"))
        return {name.replace(".init_args", "") for name in (*flags, *self.values, *self.objects)}

    def objects_in(self, section: str) -> dict[str, Any]:
        """Those of the model, the data or the trainer, by their arguments' names."""
        prefix = f"{section}."
        return {name.removeprefix(prefix): x for name, x in self.objects.items() if name.startswith(prefix)}

    @property
    def model_class(self) -> type[Forecaster] | None:
        """That of a model which is given as an object, or as a class that cannot be imported by its name."""
        model = self.objects.get("model")
        return model if isinstance(model, type | None) else type(model)


def flatten(options: Mapping[str, Any]) -> dict[str, Any]:
    """Keyword arguments by their flags' names. No NumPy scalar, date or path is left outside a table."""
    for name in options.keys() & GROUPS:
        if not isinstance(value := options[name], Mapping | str | Path):
            raise UserError(f"`{name}` is of the type {type(value).__name__}", f"give its arguments: {name}={{...}}")
    return {name: as_table(x, name[5:]) if name in _TABLES else _simple(x) for name, x in by_flag(options).items()}


def _simple(value: Any) -> Any:
    if isinstance(value, np.datetime64 | date | Path):
        return str(value)
    if isinstance(value, np.floating):
        return float(str(value))  # a float32's 0.9, not 0.8999999761581421
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return [_simple(item) for item in value]
    if isinstance(value, np.ndarray):
        return _simple(value[()])
    return {str(key): _simple(item) for key, item in value.items()} if isinstance(value, dict) else value


def _as_text(value: Any) -> Any:
    """A number where text is wanted is a name, such as a node's id, or a mark, such as -999."""
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if type(value) in (int, float) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, bool | int | float | str)

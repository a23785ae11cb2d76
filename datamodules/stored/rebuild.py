"""From a config's plain values back to objects. Only classes of the expected kind are built."""

import importlib
import inspect
import typing
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache, partial
from pathlib import Path
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from datamodules.errors import UserError
from datamodules.stored.arguments import Recorded
from datamodules.stored.guard import require_trusted


def find_class(path: str, bases: tuple[type, ...], origin: object) -> type:
    """The class of a dotted name, which must derive from one of `bases`. `origin` names the file in messages."""
    require_trusted(path, origin)
    module, _, name = path.rpartition(".")
    if not issubclass(found := getattr(importlib.import_module(module), name), bases):
        expected = " or ".join(base.__name__ for base in bases)
        raise UserError(f"names {path!r}, which is not a subclass of {expected}", "do not trust this file", file=origin)
    return found


def rebuild(cls: type, stored: Mapping[str, Any], origin: object, /, **given: Any) -> Any:
    """An instance from stored arguments. Those that are `given` are used as they are, in place of the stored ones."""
    arguments = {
        name: _value(x, _annotations(cls).get(name), origin) for name, x in stored.items() if name not in given
    }
    return cls(**arguments, **given)


def init_args_of(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments in a config's entry for one object."""
    return {**(spec.get("init_args") or {}), **(spec.get("dict_kwargs") or {})}


def _value(value: Any, annotation: Any, origin: object) -> Any:
    if not isinstance(value, str | list | dict):
        return value
    kinds = list(_classes_in(annotation))
    factories = (Optimizer, LRScheduler)  # a model calls these later, with its weights
    if isinstance(value, str) and "." in value and any(issubclass(kind, factories) for kind in kinds):
        value = {"class_path": value}
    if isinstance(value, dict) and "class_path" in value:
        found = find_class(str(value["class_path"]), (*factories, Recorded, *kinds), origin)
        if issubclass(found, factories):
            return partial(found, **{name: _value(x, None, origin) for name, x in init_args_of(value).items()})
        return rebuild(found, init_args_of(value), origin)
    if isinstance(value, dict):
        return {key: _value(item, annotation, origin) for key, item in value.items()}
    if isinstance(value, list):
        container = next((kind for kind in kinds if kind in (list, tuple, set)), list)
        return container(_value(item, annotation, origin) for item in value)
    if isinstance(value, str) and str not in kinds:
        for kind in kinds:
            if issubclass(kind, Enum | Path):
                return kind[value] if issubclass(kind, Enum) else kind(value)
    return value


@cache
def _annotations(cls: type) -> dict[str, Any]:
    """The types of the arguments of a class's constructor, and of those of its bases."""
    found: dict[str, Any] = {}
    for constructor in (
        inspect.unwrap(vars(base)["__init__"]) for base in cls.__mro__[::-1] if "__init__" in vars(base)
    ):
        try:
            found |= typing.get_type_hints(constructor)
        except NameError:  # a name that is imported for type checkers alone
            found |= constructor.__annotations__
    return found


def _classes_in(annotation: Any) -> Iterator[type]:
    """The concrete classes that an annotation mentions, the outermost first."""
    kind = typing.get_origin(annotation) or annotation
    if isinstance(kind, type) and kind is not object and kind.__module__ not in ("collections.abc", "typing", "types"):
        yield kind
    for argument in typing.get_args(annotation):
        yield from _classes_in(argument)

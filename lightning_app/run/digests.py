"""Digests of what things hold: arrays, records, files, and a user's own code."""

import dataclasses
import hashlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch

from datamodules.readings import blocks
from datamodules.stored.arguments import Recorded

_OURS = {"shiftcast", "lightning_app", "callbacks", "models", "datamodules"}
_NOT_THE_USERS = _OURS | {"torch", "lightning", "jsonargparse"} | sys.stdlib_module_names
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib"))
_SCALARS = bool | int | float | str | Path | None


def digest(value: Any) -> str:
    """Of a value's contents. It is the same in every process. A record's empty or uncompared fields do not count."""
    found = hashlib.sha256()
    for part in _contents(value, ()):
        found.update(part if isinstance(part, bytes) else repr(part).encode() + b"\0")
    return found.hexdigest()


def file_digest(path: str | Path) -> str | None:
    """Of a file's bytes. None where there is no such file."""
    if not os.path.isfile(path):  # unlike Path's, it takes any text
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _contents(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, _SCALARS | np.generic):
        yield value.item() if isinstance(value, np.generic) else value
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.dtype.str, value.shape
        rows = np.atleast_1d(value)
        yield from (np.ascontiguousarray(rows[block]).tobytes() for block in (blocks(rows) if rows.size else ()))
    elif id(value) not in within:
        parts = _parts(value)
        yield len(parts)
        for part in parts:
            yield from _contents(part, (*within, id(value)))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, pd.DatetimeIndex):
        return [str(value.tz), value.as_unit("us").asi8]
    if isinstance(value, pd.DataFrame | pd.Series):
        return [list(value.axes), value.to_numpy()]
    if isinstance(value, pd.Index | np.ndarray | list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        closure = inspect.getclosurevars(value)
        constants = {name: x for name, x in closure.globals.items() if isinstance(x, _SCALARS)}
        return [value.__qualname__, _source(value), value.__defaults__, closure.nonlocals, constants]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if callable(value) and hasattr(value, "__name__"):  # a class, or a compiled function such as torch.relu
        return [value.__name__]
    if isinstance(value, Recorded):
        return [type(value), value.init_args]
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value) if each.compare}
        return [{name: x for name, x in fields.items() if x is not None}]
    if not hasattr(value, "__dict__"):  # a date or a duration, say
        return [type(value), text if " at 0x" not in (text := repr(value)) else None]
    # Any other object shows its settings in the attributes that are named after its constructor's arguments.
    named = inspect.signature(type(value).__init__).parameters
    settings = {name: x for name, x in vars(value).items() if name.lstrip("_") in named and isinstance(x, _SCALARS)}
    return [type(value), settings, *([repr(value), value.state_dict()] if isinstance(value, torch.nn.Module) else [])]


def own_code(*objects: Any) -> dict[str, str]:
    """The source of the user's own classes and functions among some objects and their arguments, by file or name.

    A module counts whole, with the user's modules that it imports. In a script or a notebook the class alone counts,
    since the lines that start the work are there too.
    """
    found: dict[str, str] = {}
    for definition in _definitions(objects):
        module = sys.modules.get(definition.__module__)
        if _package(definition.__module__) in _NOT_THE_USERS:
            continue
        if module is None or module.__name__ == "__main__" or not _file(module):
            found[definition.__qualname__] = _source(definition)
        else:
            _add_module(module, found)
    return found


def _definitions(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _definitions(item)
    elif isinstance(value, partial):
        yield from _definitions([value.func, value.args, value.keywords])
    elif inspect.isfunction(value):
        yield value
    elif not isinstance(value, _SCALARS | np.ndarray | np.generic | pd.DataFrame | pd.Series):
        yield from (value if isinstance(value, type) else type(value)).__mro__
        if isinstance(value, Recorded):
            yield from _definitions(value.init_args)


def _add_module(module: ModuleType, found: dict[str, str]) -> None:
    if (file := _file(module)) in found:
        return
    found[file] = file_digest(file) or ""
    for value in list(vars(module).values()):
        defined = isinstance(value, type) or inspect.isfunction(value)
        other = sys.modules.get(value.__module__) if defined else value
        if not isinstance(other, ModuleType) or not _file(other) or (package := _package(other.__name__)) in _OURS:
            continue
        if package == _package(module.__name__) or not _file(other).startswith(_INSTALLED):
            _add_module(other, found)


def _source(definition: Any) -> str:
    """A notebook keeps the source of functions and not of classes. Code that was typed at a prompt has none."""
    with suppress(OSError, TypeError):
        return inspect.getsource(definition)
    if isinstance(definition, type):
        return "".join(_source(each) for each in vars(definition).values() if inspect.isfunction(each))
    code = inspect.unwrap(definition).__code__
    return repr((code.co_code, code.co_names, [each for each in code.co_consts if isinstance(each, _SCALARS)]))


def _file(module: ModuleType) -> str:
    return vars(module).get("__file__") or ""


def _package(module: str) -> str:
    return module.partition(".")[0]

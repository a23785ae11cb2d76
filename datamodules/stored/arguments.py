"""Objects that remember their constructor's arguments, and those arguments as the plain values of a config."""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
# The object under construction, and the arguments that it has recorded so far.
_constructing: ContextVar[tuple[object, dict[str, Any]] | None] = ContextVar("constructing", default=None)


class NotPlainError(TypeError):
    """A value that a config cannot hold, such as a lambda."""


class Recorded:
    """Remembers the arguments that would build it again, defaults included. Subclasses need do nothing."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _recording(cls.__init__)  # type: ignore[method-assign]

    @property
    def init_args(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return dict(vars(self).get("_init_args", {}))


def _recording(constructor: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(constructor)
    parameters = list(signature.parameters.values())[1:]
    passes_on = any(each.kind is each.VAR_KEYWORD for each in parameters)

    @functools.wraps(constructor)
    def record(self: Any, *args: Any, **kwargs: Any) -> None:
        given = dict(zip((each.name for each in parameters), args, strict=False)) | kwargs
        defaults = {each.name: each.default for each in parameters if each.kind in _NAMED and each.name not in given}
        current = _constructing.get()
        if outermost := "_init_args" not in vars(self):
            vars(self)["_init_args"] = arguments = defaults | given
        elif current is not None and current[0] is self:
            # A base class's default is ours only if a caller could replace it: through **kwargs, all the way down.
            arguments = current[1]
            arguments |= {name: value for name, value in defaults.items() if name not in arguments}
        else:
            return constructor(self, *args, **kwargs)
        token = _constructing.set((self, arguments) if passes_on else None)
        try:
            constructor(self, *args, **kwargs)
        finally:
            _constructing.reset(token)
        if outermost and hasattr(self, "_on_recorded"):
            self._on_recorded()

    return record


def class_path(cls: type) -> str:
    """A class's dotted name, from the shortest module that offers it where it is torch's or Lightning's."""
    parts = cls.__module__.split(".")
    for length in range(1, len(parts)) if parts[0] in ("torch", "lightning") else ():
        if vars(sys.modules[module := ".".join(parts[:length])]).get(cls.__name__) is cls:
            return f"{module}.{cls.__name__}"
    return f"{cls.__module__}.{cls.__qualname__}"


def plain(value: Any) -> Any:
    """A value as a config file would give it. An object or factory becomes its `class_path` and `init_args`."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(item) for item in (sorted(value) if isinstance(value, set | frozenset) else value)]
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, type):
        return _spec(value, {})
    if isinstance(value, functools.partial):
        # The parser's factories hold the class as their last argument, after the functions that will call it.
        *callers, target = value.func, *value.args
        if isinstance(target, type) and all(map(inspect.isfunction, callers)):
            return _spec(target, value.keywords)
    elif isinstance(value, Recorded):
        return _spec(type(value), value.init_args)
    raise NotPlainError(type(value).__name__)


def plain_items(values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The values that can be made plain, and the names of the others."""
    found, others = {}, []
    for name, value in values.items():
        try:
            found[name] = plain(value)
        except NotPlainError:
            others.append(name)
    return found, others


def _spec(cls: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {"class_path": class_path(cls)} | ({"init_args": plain(arguments)} if arguments else {})

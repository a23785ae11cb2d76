"""Which classes a checkpoint or a config may name: subclasses of ours, and Lightning's own parts.

The parser imports whatever a dotted name points to, so names are checked first. A user's module is imported
only once its source shows that the class derives from a trusted one.
"""

import ast
import importlib
import re
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from datamodules.errors import UserError

_TRUSTED = ("callbacks.", "models.", "datamodules.", "lightning.pytorch.", "lightning.fabric.", "torch.optim.")
_DOTTED = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+")


def check_classes(config: dict[str, Any], origin: object) -> None:
    """Refuse a config that names anything but trusted classes and their subclasses."""
    data = config.get("data")
    if isinstance(data, dict):  # its other values are file names and column names
        config = {**config, "data": {key: data[key] for key in data if key.startswith(("split", "dataset"))}}
    sections = {key: value for key, value in config.items() if key.startswith(("model", "trainer", "data"))}
    for key, text in _strings(sections, ""):
        dotted = _DOTTED.fullmatch(text) and (key == "class_path" or _importable(text.partition(".")[0]))
        hidden = "class_path" in text or text.endswith((".yaml", ".yml", ".json"))  # a config inside a string
        if hidden or dotted:
            require_trusted(text, origin)


def require_trusted(path: str, origin: object) -> None:
    """Refuse a name that is not the dotted name of a trusted class or of a subclass of one."""
    if not (_DOTTED.fullmatch(path) and _is_allowed(path)):
        raise UserError(
            f"names {path!r}, which is not a subclass of Shiftcast's classes or a part of Lightning found here",
            "if it is your own class, work in the folder of its file; otherwise do not trust this file",
            file=origin,
        )


def is_absent(entry: Any) -> bool:
    """Whether a config's entry names a class whose code is not here: that of another folder, script or function."""
    path = entry.get("class_path") if isinstance(entry, dict) else None
    if not isinstance(path, str) or "." not in path:
        return False
    package, _, rest = path.partition(".")
    if package == "__main__":
        return not hasattr(sys.modules[package], rest)
    return "<locals>" in path or (package.isidentifier() and not _importable(package))


def _strings(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value.strip()
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _strings(item, str(name))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _strings(item, key)


def _importable(package: str) -> bool:
    return package in sys.modules or find_spec(package) is not None


def _is_allowed(path: str) -> bool:
    module, _, name = path.rpartition(".")
    if module not in sys.modules and not _derives_from_trusted(path, depth=0):
        return False
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return False
    return isinstance(found, type) and any(f"{base.__module__}.".startswith(_TRUSTED) for base in found.__mro__)


def _derives_from_trusted(path: str, depth: int) -> bool:
    if path.startswith((*_TRUSTED, "lightning.", "shiftcast.")):
        return "__main__" not in path
    module, _, name = path.rpartition(".")
    if depth > 8 or (source := _source(module)) is None:
        return False
    package = module if source.name == "__init__.py" else module.rpartition(".")[0]
    imported: dict[str, str] = {}
    bases = []
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.ImportFrom) and (package or not node.level):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            imported |= {alias.asname or alias.name: f"{parent}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                imported[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.ClassDef) and node.name == name:
            bases = [ast.unparse(base).partition(".") for base in node.bases]
    parents = [imported.get(head, f"{module}.{head}") + dot + rest for head, dot, rest in bases]
    return any(_derives_from_trusted(parent, depth + 1) for parent in parents or [imported.get(name, "")])


def _source(module: str) -> Path | None:
    """A module's file, found without importing the packages above it."""
    top, *rest = module.split(".")
    spec = find_spec(top) if top and top != "__main__" else None
    for part in rest:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or []))
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None

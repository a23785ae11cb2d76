"""The project's classes and presets, found by parsing its files, so that nothing is registered or imported early."""

import ast
import importlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PACKAGES = ("callbacks", "models", "datamodules")
ROOT = Path(__file__).parents[2]
PRESETS = ROOT / "configs"
_UNLISTED = {"legacy", "derived"}  # what only stored checkpoints need, and the splits that a run makes for itself
_SEPARATORS = str.maketrans(dict.fromkeys("\"'[]{}=:,", " "))


@dataclass(frozen=True)
class Entry:
    """A class of the project, with the first line of its docstring."""

    name: str
    bases: tuple[str, ...]
    path: Path
    summary: str

    @property
    def module(self) -> str:
        return ".".join(self.path.relative_to(ROOT).with_suffix("").parts)

    def load(self) -> type:
        return getattr(importlib.import_module(self.module), self.name)


@cache
def _sources() -> dict[Path, str]:
    paths = (path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py")))
    return {
        path: path.read_text(encoding="utf-8") for path in paths if _UNLISTED.isdisjoint((path.parent.name, path.stem))
    }


@cache
def _classes_in(path: Path) -> tuple[Entry, ...]:
    """A file's classes that derive from another."""
    return tuple(
        Entry(node.name, tuple(map(ast.unparse, node.bases)), path, (ast.get_docstring(node) or "").partition("\n")[0])
        for node in ast.parse(_sources()[path]).body
        if isinstance(node, ast.ClassDef) and node.bases
    )


def named(names: Iterable[str]) -> Iterator[Entry]:
    """The classes of these names. Only files that could hold one are parsed, to keep each start quick."""
    wanted = {name for name in names if name.isidentifier() and not name.islower()}
    for path, source in _sources().items() if wanted else ():
        if any(f"class {name}" in source for name in wanted):
            yield from (entry for entry in _classes_in(path) if entry.name in wanted)


def subclasses(base: str) -> dict[str, Entry]:
    """The public classes that derive from `base`, directly or not, by name."""
    classes = [entry for path in _sources() for entry in _classes_in(path)]
    found: dict[str, Entry] = {}
    while more := {e.name: e for e in classes if e.name not in found and {base, *found} & set(e.bases)}:
        found |= more
    return {name: e for name, e in sorted(found.items()) if not name.startswith("_") and "ABC" not in e.bases}


def declared(entry: Entry, attribute: str) -> bool | None:
    """Whether a class or its bases set an attribute to True. None where that depends on the constructor's arguments."""
    body = next(x for x in ast.parse(_sources()[entry.path]).body if getattr(x, "name", None) == entry.name)
    for node in sorted((x for x in ast.walk(body) if isinstance(x, ast.Assign)), key=lambda x: -x.lineno):
        if re.search(rf"\b{attribute}\b", " ".join(map(ast.unparse, node.targets))):
            return bool(node.value.value) if isinstance(node.value, ast.Constant) else None
    return next((declared(base, attribute) for base in named(entry.bases) if base.name != "Forecaster"), False)


def import_named(text: str, packages: tuple[str, ...] = PACKAGES) -> None:
    """Import the classes that some flags or configs name, so that the parser knows them by their short names."""
    for entry in named(text.translate(_SEPARATORS).split()):
        if entry.module.startswith(packages):
            entry.load()


@cache
def presets() -> dict[str, Path]:
    """Every preset, by name."""
    return {path.relative_to(PRESETS).with_suffix("").as_posix(): path for path in sorted(PRESETS.rglob("*.yaml"))}
